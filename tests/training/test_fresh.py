"""``train --fresh``: its patches, its files, and its checkpoints."""

import itertools
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from runs import ROOT, TINY_FOE, curve, history, summary, weights

from maid_torch.commands.train import configure
from maid_torch.imaging.datasets import Plane
from maid_torch.imaging.files import reading
from maid_torch.stochastic.update import Update
from maid_torch.training import ImageConfig, fresh, load_images
from maid_torch.training.task import load_problem

pytestmark = pytest.mark.filterwarnings("default:Skipping")


def folder(name, images):
    Path(name).mkdir()
    for number, image in enumerate(images):
        np.save(f"{name}/{number:03}.npy", np.float32(image))
    return name


def loaded(data, **options):
    given = {"patches": 6, "patch_size": 8, "fresh": True, "device": "cpu"}
    return load_images(ImageConfig(data=str(data), **given | options))


def drawn(images, batches):
    return [torch.cat(v) for v in zip(*itertools.islice(images.fresh, batches), strict=True)]


@pytest.mark.parametrize("shapes", [[(30, 41), (50, 9), (16, 16), (20, 20)], [(9, 8)] * 12])
def test_no_fresh_patch_has_a_pixel_of_the_proof_or_of_a_held_out_image(shapes):
    sizes = np.cumsum([0, *(a * b for a, b in shapes)])
    numbered = [np.arange(*sizes[i : i + 2]).reshape(shape) for i, shape in enumerate(shapes)]
    images = loaded(folder("d", numbered), white=4096, held_out=0.25)
    (patches,) = drawn(images, 60)
    seen, proof = (set((4096 * v).flatten().tolist()) for v in (patches, images.clean))
    training = set(range(sizes[len(shapes) * 3 // 4]))
    assert seen <= training - proof
    assert len(seen) > 0.5 * len(training)
    steps = {
        tuple((p[0, [0, 1], [1, 0]] - p[0, 0, 0]).mul(4096).clamp(-2, 2).tolist()) for p in patches
    }
    assert len(steps) == 8  # All turns occur.


@given(st.lists(st.tuples(*[st.integers(8, 60)] * 2), min_size=2), st.integers(1, 200))
def test_the_proof_lies_in_its_bands_and_leaves_room(sizes, count):
    planes = [Plane(Path(), "", 0, size, None) for size in sizes]
    corners, bands = fresh.proof_corners(planes, count, 8, 0, 0)
    assert len(corners) == count
    for index, *corner in corners:
        axis, start, stop = bands[index]
        assert start <= corner[axis] <= stop - 8
        assert all(0 <= at <= size - 8 for at, size in zip(corner, sizes[index], strict=True))
    left = [max(start, sizes[i][axis] - stop) for i, (axis, start, stop) in bands.items()]
    assert len(bands) < len(sizes) or max(left) >= 8


def test_shrunk_patches_show_more_of_the_image():
    ramp = np.tile(np.arange(64) / 64, (64, 1))
    (patches,) = drawn(loaded(folder("d", [ramp] * 3), min_scale=0.5), 8)
    slopes = 64 * (patches.amax((1, 2, 3)) - patches.amin((1, 2, 3))) / 7
    assert slopes.min() == pytest.approx(1)
    assert slopes.max() == pytest.approx(2, abs=0.15)


def test_a_large_folder_is_read_as_it_is_needed_and_the_cache_is_bounded(monkeypatch):
    data = folder("d", np.random.default_rng(0).random((300, 32, 32)))
    opened, open_image = set(), reading.open_image
    monkeypatch.setattr(reading, "open_image", lambda path: opened.add(path) or open_image(path))
    images = loaded(data)
    assert len(opened) == 32 + 8
    assert "240 files; 60 held out" in images.note
    drawn(images, 32)
    assert {int(path.stem) for path in opened} == set(range(248))
    monkeypatch.setattr(fresh, "CACHE_BYTES", 2 * 10 * 64 * 4)
    assert len(drawn(loaded(data), 1)[0]) == 10


def test_real_pairs_stay_pairs_and_single_noisy_images_become_pairs():
    rng = np.random.default_rng(0)
    clean = (
        np.sin(np.arange(48) / 9 + rng.random((4, 1, 1)) * 6 + np.arange(48)[:, None] / 7) / 4 + 0.5
    )
    noisy = folder("noisy", clean + 0.05 * rng.standard_normal(clean.shape))
    targets, inputs = drawn(loaded(folder("clean", clean), noisy=noisy), 4)
    assert (inputs - targets).std() == pytest.approx(0.05, rel=0.1)
    images = load_images(ImageConfig(noisy=noisy, patches=6, patch_size=8, fresh=True, sigma=0.05))
    targets, inputs = drawn(images, 4)
    assert (inputs - targets).std() == pytest.approx(
        (images.noisy - images.clean).std().item(), rel=0.1
    )


FAULTS = {
    "damaged": lambda path: path.write_bytes(path.read_bytes()[:200]),
    "bright": lambda path: np.save(path, 255 * np.load(path)),
    "dim": lambda path: np.save(path, np.load(path) / 255),
    "of another type": lambda path: np.save(path, np.int32(4000 * np.load(path))),
    "with NaN": lambda path: np.save(path, np.where(np.eye(24), np.nan, np.load(path))),
    "small": lambda path: np.save(path, np.load(path)[:5]),
    "gone": Path.unlink,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_file_that_turns_out_unfit_is_named_once_and_skipped(fault):
    images = loaded(folder("d", np.random.default_rng(0).uniform(0.2, 1, (6, 24, 24))))
    FAULTS[fault](Path("d/002.npy"))
    with pytest.warns(UserWarning, match=r"Skipping .*002\.npy") as warned:
        (patches,) = drawn(images, 5)
    assert len(warned) == 1
    assert 0.2 <= patches.min() <= patches.max() <= 1


@pytest.mark.parametrize("fault", ["damaged", "bright", "small"])
def test_so_is_one_in_the_sample_but_not_all_of_them(fault):
    folder("d", np.random.default_rng(0).random((6, 24, 24)))
    FAULTS[fault](Path("d/002.npy"))
    images = loaded("d")
    assert "002.npy" in images.note
    assert images.clean.mean() == pytest.approx(0.5, abs=0.1)
    for path in Path("d").iterdir():
        path.write_bytes(b"")
    with (
        pytest.raises(ValueError, match="None of the training files"),
        pytest.warns(UserWarning, match="Skip"),
    ):
        drawn(images, 1)
    with pytest.raises(ValueError, match=r"000\.npy"):
        loaded("d")


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["deblur", "inpaint", "superres", "mri", "ct", "sampling"])
def test_every_operator_learns_from_fresh_patches(command, small, problem):
    flags = ["--regularizer", "tv"] * (problem != "sampling") + ["--damping", 0.05, "--budget", 40]
    printed = command("train", problem, *small, *flags, "--fresh", "--out", "run")
    assert "fresh patches" in printed
    assert all(row["proved"] for row in history("run"))
    assert summary("run")["steps"] >= 1


@pytest.mark.slow
def test_a_run_that_is_stopped_anywhere_resumes_bit_for_bit(command, small, monkeypatch):
    flags = ["train", "foe", *small, *TINY_FOE, "--fresh", "--batch-size", 4, "--budget", 22]
    updates, update, stops = itertools.count(1), Update.update, ()

    def counted(*arguments):
        update(*arguments)
        if (number := next(updates)) in stops:
            signal.raise_signal(signal.SIGINT)
        elif number == 40 and not stops:  # That is all that a kill would leave.
            shutil.copytree("whole", "killed", ignore=shutil.ignore_patterns(".*"))
            shutil.copy("killed/checkpoint.pt", "kept.pt")

    monkeypatch.setattr(Update, "update", counted)
    command(*flags, "--out", "whole", "--checkpoint-seconds", 0)
    total, updates, stops = next(updates) - 1, itertools.count(1), (3, 16, 37)
    for code in (75, 75, 75, 0):
        command(*flags, "--out", "run", "--resume", code=code)
    command(*flags, "--out", "killed", "--resume")
    for run in ("run", "killed"):
        assert torch.equal(weights(run), weights("whole"))
        assert (history(run), curve(run)) == (history("whole"), curve("whole"))
    assert (
        next(updates) - 1
        == 2 * total - torch.load("kept.pt")["optimizer"]["maid"]["state"]["way"]["done"]
    )


def is_fresh(command, problem, *flags):
    command("train", problem, *flags, "--budget", 1, "--out", "run", "--overwrite")
    stored = yaml.safe_load(Path("run/config.yaml").read_text())["fresh"]
    assert summary("run")["options"]["fresh"] is stored
    return stored


def test_networks_are_fresh_by_default_wherever_the_data_allow(command, small, photos):
    assert is_fresh(command, "weighted_tv", *small) is True
    assert is_fresh(command, "deblur", *small, "--regularizer", "icnn", "--damping", 1) is True
    assert is_fresh(command, "tv", *small) is False
    for flags in (["--no-fresh"], ["--direction", "gradient"], ["--batch-size", 5]):
        assert is_fresh(command, "weighted_tv", *small, *flags) is False
    whole = ["--data", photos, "--patch-size", 16, "--resize"]
    assert is_fresh(command, "weighted_tv", *whole) is False
    assert "`fresh` must be off with `resize`" in command("train", "tv", *whole, "--fresh", code=2)
    Path("one").mkdir()
    Image.open(photos / "0.png").crop((0, 0, 20, 20)).save("one/0.png")
    assert is_fresh(command, "weighted_tv", *small, "--data", "one") is False
    assert "too small" in command("train", "tv", *small, "--data", "one", "--fresh", code=2)


def test_a_stored_run_goes_on_with_fixed_patches_also_without_its_config():
    shutil.copytree(ROOT / "tests/data/format-4", "run")
    problem, stored = load_problem("adaptive"), ["--config", "run/config.yaml"]
    assert configure(problem, stored).fresh is False
    again = configure(problem, ["--out", "run", "--resume"])
    assert (again.fresh, again.patches) == (False, 160)
    new = configure(problem, ["--out", "other", "--resume"])
    assert (new.fresh, new.patches) == (None, 64)


OWN = """
from dataclasses import replace
import torch
from maid_torch import BilevelProblem
from maid_torch.imaging import Reconstruction, TotalVariation
from maid_torch.training import ImageConfig as Config, Task, image_task, load_images

def build(config):
    images, model = load_images(config), Reconstruction(TotalVariation())
    return {}
"""


@pytest.mark.parametrize(
    ("task", "code", "text"),
    [
        ("image_task(config, images.transformed(lambda x, _: 1 - x), model)", 0, "at step"),
        ("image_task(config, replace(images, clean=1 - images.clean), model)", 2, "transformed"),
        ("Task(model, BilevelProblem(model, model, images.clean, images.clean))", 2, "`stream`"),
    ],
)
def test_a_users_problem_file_is_fresh_or_refused(command, small, task, code, text):
    Path("own.py").write_text(OWN.format(task))
    assert text in command("train", "own.py", *small, "--fresh", "--budget", 30, code=code)


def test_a_transformation_reaches_the_fresh_patches(photos):
    images = loaded(photos)
    changed = images.transformed(lambda x, numbers: x + numbers.view(-1, 1, 1, 1))
    (plain,), (shifted,) = drawn(images, 3), drawn(changed, 3)
    assert torch.equal(shifted, plain + torch.arange(len(plain)).view(-1, 1, 1, 1))
    assert torch.equal(changed.clean[5], images.clean[5] + 5)


@pytest.mark.parametrize(
    ("images", "expected"), [("images", True), ("replace(images, clean=1 - images.clean)", False)]
)
def test_a_users_network_is_fresh_by_default_if_its_file_allows(command, small, images, expected):
    source = (ROOT / "problems/weighted_tv.py").read_text().replace("default_fresh = True", "")
    source = source.replace("(config, images,", f"(config, {images},")
    Path("own.py").write_text(source.replace("import dataclass", "import dataclass, replace"))
    assert is_fresh(command, "own.py", *small) is expected
