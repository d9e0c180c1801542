"""tests/data is never regenerated: every later release must open all of it."""

import shutil
from pathlib import Path

import pytest
import torch
from PIL import Image
from runs import ROOT, history, resume, summary, weights

from maid_torch.commands.train import configure
from maid_torch.imaging import load_reconstruction
from maid_torch.outer import serialization
from maid_torch.runtime import migrations
from maid_torch.runtime.files import load_archive
from maid_torch.training.task import load_problem

DATA = ROOT / "tests/data"
RUNS = {1: "foe 170", 2: "wcrr 600", 3: "foe 260", 4: "adaptive 500", 5: "foe 260", 6: "foe 400"}
RUNS |= {7: "foe 75", 8: "foe 330", 9: "foe 330"}


def copied(version):
    shutil.copytree(DATA / f"format-{version}", "run")
    return [{"proved": 1.0} | row for row in history("run")]


def test_each_stored_run_is_tested_and_the_last_is_of_todays_formats():
    assert sorted(DATA.glob("format-*")) == [DATA / f"format-{version}" for version in RUNS]
    model, run = (torch.load(DATA / f"format-{max(RUNS)}/{v}.pt") for v in ("model", "checkpoint"))
    parts = {"model": model, "checkpoint": run, "problem": run["problem"]}
    for kind, stored in (parts | {"optimizer": run["optimizer"]["maid"]}).items():
        assert stored["version"] == migrations.version(kind)


@pytest.mark.slow
@pytest.mark.parametrize("version", RUNS)
def test_a_stored_run_of_each_format_goes_on(command, version):
    before = copied(version)
    assert "cannot be rebuilt" not in command(*resume(*RUNS[version].split()))
    assert history("run")[: len(before)] == before
    assert history("run")[-1]["loss"] < before[-1]["loss"]
    assert all(row["proved"] for row in history("run"))
    assert "format_1" not in Path("run/config.yaml").read_text()


@pytest.mark.parametrize("path", sorted(DATA.glob("*/*.pt")), ids=lambda p: "/".join(p.parts[-2:]))
def test_a_migrated_file_has_todays_keys_and_all_its_weights(path):
    kind, key = ("checkpoint", "model") if path.stem == "checkpoint" else ("model", "weights")
    found, today = (load_archive(p, kind) for p in (path, DATA / f"format-{max(RUNS)}/{kind}.pt"))
    assert found.keys() == today.keys()
    loaded = found[key] if kind == "checkpoint" else load_reconstruction(path).state_dict()
    for name, value in torch.load(path)[key].items():
        assert torch.equal(loaded[name], value)


def test_a_new_version_needs_only_its_step(monkeypatch):
    steps = [*migrations._STEPS["model"], lambda model: model | {"damping": 2 * model["damping"]}]
    monkeypatch.setitem(migrations._STEPS, "model", steps)
    assert load_reconstruction(DATA / "models/foe-blur.pt").damping == 0.02


def test_a_stored_round_keeps_its_losses_and_gets_learning_rates():
    def again(version):
        stored = torch.load(DATA / f"format-{version}/checkpoint.pt")["optimizer"]["maid"]
        state = serialization.loaded(migrations.migrated("optimizer", stored)["state"])
        return serialization.saved(state)["way"], stored["state"]["way"]

    after, before = again(4)
    assert after["losses"] == (*before["losses"], *map(float, before["unread"]))
    assert len(after["losses"]) == after["done"] > len(before["losses"])
    assert after["lag"] == before["lag"]
    for key in ("theta", "sums", "kept", "length", "work", "moments"):
        torch.testing.assert_close(after[key], before[key], rtol=0, atol=0)
    after, before = again(3)
    assert torch.equal(after["moments"]["paces"]["factors"], torch.ones_like(before["theta"]))


def test_a_run_whose_files_now_read_otherwise_has_its_loss_evaluated_anew(command):
    before, learned = copied(1), weights("run")
    shutil.copytree("run/images", "run/images/more")
    Image.open("run/images/0.png").rotate(90).convert("L").save("run/images/00.pgm")
    assert "its loss is now" in command(*resume("foe", 111))
    assert history("run") == before
    assert torch.equal(weights("run")[: len(learned)], learned)
    assert "its loss is now" not in command(*resume("foe", 250))
    first, *later = history("run")[len(before) :]
    assert not first["proved"]
    assert later[-1]["proved"]
    assert summary("run")["loss"] < first["loss"]


def test_other_data_are_refused_where_the_files_still_read_alike(command):
    copied(5)
    Image.open("run/images/0.png").rotate(90).save("run/images/0.png")
    assert "other data" in command(*resume("foe", 260), code=2)


def test_a_config_that_a_resumed_first_run_wrote_still_opens(command):
    copied(1)
    with Path("run/config.yaml").open("a") as file:
        file.write("format_1: true\n")
    assert "Resuming after step 4" in command(*resume("foe", 111))


def test_a_run_that_started_from_the_narrower_shipped_network_keeps_its_width():
    lines = (DATA / "format-4/config.yaml").read_text().splitlines()
    lines = [line for line in lines if not line.startswith(("start", "width", "depth"))]
    Path("c.yaml").write_text(
        "\n".join([*lines, "start: photo-grey-adaptive", "width: 64", "depth: 6"])
    )
    config = configure(load_problem("adaptive"), ["--config", "c.yaml"])
    assert (config.start, config.width, config.depth) == ("photo-grey", 64, 6)


def test_an_old_run_on_real_noise_goes_on_though_its_level_now_reads_otherwise(command, small):
    flags = [*small, "--experts", 3, "--kernel-size", 3, "--resume", "--out", "run"]
    flags[flags.index("--data")] = "--noisy"
    command("train", "foe", *flags, "--budget", 60)
    before, stored = history("run"), torch.load("run/checkpoint.pt")
    stored["identity"]["data"][0] *= 1.1
    torch.save(stored, "run/checkpoint.pt")
    assert "other data" in command("train", "foe", *flags, "--budget", 120, code=2)
    torch.save(stored | {"version": 2}, "run/checkpoint.pt")
    assert "cannot be rebuilt" in command("train", "foe", *flags, "--budget", 120)
    assert history("run")[: len(before)] == before
