"""No command replaces a file of the user's, or takes one thing's result for another's."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from runs import contents, history

from maid_torch import imaging

PROBLEM = """import torch
from maid_torch import BilevelProblem, training

def build(config):
    clean = 0.1 * torch.randn(4, 16).cumsum(1)
    noisy = clean + 0.3 * torch.randn(4, 16)
    m = torch.nn.ParameterDict({"w": torch.full((15,), -3.0)})
    lower = lambda x, y, c: 0.5 * (x - y).square().sum(1) + x.diff().square() @ m["w"].exp()
    upper = lambda x, y, c: 0.5 * (x - c).square().sum(1)
    options = dict(mu=1.0, upper_lipschitz=3.0, l1=0.01, penalty=lambda: 0.001 * m["w"].sum() ** 2)
    return training.Task(m, BilevelProblem(lower, upper, noisy, (noisy, clean), **options))
"""
TRAIN = ["train", "p.py", "--out", "run", "--device", "cpu", "--resume", "--budget"]


@pytest.mark.parametrize("flags", [[], ["--resume"], ["--overwrite"]])
@pytest.mark.parametrize("name", ["images.png", "config.yaml", "model.pt", "checkpoint.pt"])
def test_train_replaces_nothing_in_a_folder_that_holds_no_run(command, small, name, flags):
    Path("mine").mkdir()
    torch.save({"mine": 1}, Path("mine", name))
    before = contents("mine")
    printed = command("train", "tv", *small, "--out", "mine", *flags, code=2)
    assert f"holds no run, but a run would replace its {name}" in printed
    assert contents("mine") == before


def test_train_leaves_other_files_alone(command, small):
    Path("mine/tensorboard").mkdir(parents=True)
    paths = [Path("mine", name) for name in (".a.partial", "tensorboard/events.out.tfevents.1")]
    for path in paths:
        path.touch()
    command("train", "tv", *small, "--out", "mine", "--overwrite", "--budget", 5)
    assert all(path.exists() for path in paths)


@pytest.fixture
def begun(command):
    Path("p.py").write_text(PROBLEM)
    command(*TRAIN, 40)
    assert history("run")


@pytest.mark.parametrize(
    "edit",
    [
        ("0.5 * (x - c)", "0.502 * (x - c)"),
        ('@ m["w"].exp()', '@ m["w"].exp() * 1.05'),
        ("l1=0.01", "l1=0.011"),
        ("0.001 * m", "0.00101 * m"),
    ],
)
def test_resuming_an_edited_problem_is_refused(command, begun, edit):
    before = contents("run")
    Path("p.py").write_text(PROBLEM.replace(*edit))
    assert "the problem has changed" in command(*TRAIN, 80, code=2)
    assert contents("run") == before


def test_without_a_fingerprint_the_stored_interval_shows_an_edit(command, begun):
    torch.save(torch.load("run/checkpoint.pt") | {"fingerprint": None}, "run/checkpoint.pt")
    Path("p.py").write_text(PROBLEM.replace("0.5 * (x - c)", "1.5 * (x - c)"))
    assert "the problem has changed" in command(*TRAIN, 80, code=2)


def test_an_edit_that_keeps_the_loss_does_not_stop_a_job(command, begun):
    edited = PROBLEM.replace("0.5 * (x - c).square().sum(1)", "(c - x).pow(2).sum(1) / 2  # new")
    Path("p.py").write_text(edited.replace("-3.0", "-2.0").replace("mu=1.0", "mu=0.9"))
    assert "Resuming" in command(*TRAIN, 80)


@pytest.fixture
def restore(command):
    imaging.save_model(imaging.TotalVariation(), "tv.pt")
    for seed, name in enumerate(["one/a.npy", "one/b.npy", "two/a.npy", "one/day/a.npy"]):
        Path(name).parent.mkdir(exist_ok=True)
        np.save(name, np.random.default_rng(seed).random((12, 12)))
    return lambda line, **options: command("restore", "tv.pt", *line.split(), **options)


def test_resume_skips_only_an_inputs_own_result(restore):
    restore("one/a.npy --out out")
    shutil.move("out", "moved")
    assert "Skipped 1 file " in restore("one --out moved --resume")
    before = Path("moved/a.npy").read_bytes()
    assert "Skipped 3 files" in restore("one --out moved --resume")
    for other in ("two", "one/a.npy --sigma 0.2"):
        assert "is not the result of" in restore(f"{other} --out moved --resume", code=2)
    assert Path("moved/a.npy").read_bytes() == before
    Path("moved/b.npy").write_text("mine")
    assert "is not the result of" in restore("one --out moved --resume", code=2)
    assert "overwrite the input" in restore("one/a.npy --out one --resume", code=2)


def test_overwrite_inside_an_input_folder_replaces_results_and_no_original(restore):
    before = contents("one/day")
    assert "may be an original" in restore("one --out one/day --overwrite", code=2)
    assert contents("one/day") == before
    shutil.rmtree("one/day")
    restore("one --out one/results")
    before = contents("one/results")
    restore("one --out one/results --overwrite --sigma 0.1")
    assert contents("one/results")["a.npy"] != before["a.npy"]
