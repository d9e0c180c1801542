import os
import pty
import subprocess
import sys
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import pytest
import torch
from idx import write_idx
from runs import ROOT, TINY_FOE, contents, history, summary, weights
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from maid_torch import Energy, load_model
from maid_torch.commands.train import configure
from maid_torch.imaging import load_reconstruction
from maid_torch.training.task import load_problem


@pytest.mark.slow
def test_the_main_job_shows_a_bar_and_fills_its_run_folder():
    terminal, child = pty.openpty()
    arguments = [
        sys.executable,
        ROOT / "scripts/train_foe.py",
        "--budget",
        "90",
        "--patch-size",
        "24",
    ]
    environment = os.environ | {"TQDM_NCOLS": "100", "TQDM_NROWS": "30", "COLUMNS": "100"}
    subprocess.run(["stty", "cols", "100", "rows", "30"], stdin=child, check=True)
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, stderr=child, text=True, env=environment
    ) as job:
        os.close(child)
        bar = ""
        with suppress(OSError):  # Linux ends a terminal's output with an error.
            while piece := os.read(terminal, 4096):
                bar += piece.decode(errors="ignore")
        printed = job.stdout.read()
    assert job.returncode == 0
    assert all(word in bar for word in ("%|", "loss", "eps", "work", "left"))
    assert "ship with scikit-image" in printed
    assert "Held-out PSNR: noisy" in printed
    assert printed.endswith("Run folder: runs/foe-1\n")

    folder = Path("runs/foe-1")
    assert contents(folder).keys() == {
        *("config.yaml", "history.csv", "summary.json", "model.pt", "checkpoint.pt"),
        *("validation.csv", "history.png", "kernels.png", "images.png"),
    }
    rows, result = history(folder), summary(folder)
    assert all(b["loss"] < a["loss"] and b["work"] > a["work"] for a, b in pairwise(rows))
    assert (result["status"], result["loss"]) == ("budget spent", rows[-1]["loss"])
    assert result["psnr_restored"] > result["psnr_noisy"] + 4
    assert load_model(folder / "model.pt")(torch.rand(2, 1, 9, 9)).shape == (2,)
    assert torch.load(folder / "checkpoint.pt", weights_only=True)["version"] == 3


@pytest.mark.slow
def test_config_yaml_repeats_the_run_in_a_new_folder(command, small):
    printed = command(
        "train", "foe", *small, *TINY_FOE, "--budget", 110, "--seed", 3, "--tensorboard"
    )
    assert "step 1, loss" in printed
    assert "\r" not in printed
    command("train", "foe", "--config", "runs/foe-1/config.yaml")
    assert history("runs/foe-1") == history("runs/foe-2")
    logged = EventAccumulator("runs/foe-1/tensorboard").Reload().Scalars("loss")
    assert [e.value for e in logged] == pytest.approx([r["loss"] for r in history("runs/foe-1")])


def first_loss_and_model(*flags):
    problem = load_problem("foe")
    task = problem.build(configure(problem, flags))
    solution = task.problem.solve(1e30)
    return solution.loss, solution.eps, type(task.problem.spec.lower)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--seed 1",
        "--dtype float64",
        "--sigma 0.05",
        "--color",
        "--patches 6",
        "--patch-size 12",
        "--held-out 0.5",
        "--loss robust",
        "--no-closed-form",
        "--experts 2",
        "--kernel-size 5",
        "--min-smoothing 0.01",
        "--paper gaussian",
    ],
)
def test_every_option_of_the_problem_has_an_effect(small, flags):
    assert first_loss_and_model(*small, *flags.split()) != first_loss_and_model(*small)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "tv --color --no-isotropic",
        "tv --loss psnr --direction gradient",
        "tv --loss ssim",
        "icnn --width 3 --no-fresh",
        "crr --experts 8 --layers 2 --kernel-size 3",
        "deblur --regularizer tv",
        "inpaint --regularizer tv",
        "superres --regularizer tv --sigma 0.06",  # With less noise, TV only ties with bicubic.
        "mri --regularizer tv",
    ],
)
def test_each_problem_trains_restores_and_evaluates(command, small, photos, arguments):
    budget = 800 if "regularizer" in arguments else 400 if "gradient" in arguments else 200
    arguments += " --damping 0.005" * ("regularizer" in arguments)
    printed = command("train", *arguments.split(), *small, "--budget", budget, "--out", "run")
    assert ("interval is an estimate" in printed) == ("ssim" in arguments)
    assert history("run")[-1]["loss"] < history("run")[0]["loss"]
    Path("one").mkdir()
    Path("one/a.png").write_bytes((photos / "4.png").read_bytes())
    command("restore", "run/model.pt", "one/a.png", "--out", "restored")
    noisy, restored = map(float, command("evaluate", "run", "--data", "one").split()[-4:-2])
    assert restored > noisy  # For an inverse problem, that is its first guess.


@pytest.mark.slow
def test_a_learned_sampling_pattern_is_sparse_and_beats_a_random_one(command, small):
    flags = [*small, "--damping", 0.01, "--budget", 400]
    command("train", "sampling", *flags, "--sparsity", 0.02, "--out", "run")
    pattern = torch.load("run/model.pt", weights_only=True)["weights"]["operator.pattern"]
    assert 0 == pattern.min() < pattern[0, 0] <= pattern.max() <= 1
    operator, x = load_reconstruction("run").operator.double(), torch.rand(1, 1, 16, 16).double()
    torch.testing.assert_close(operator.gram(operator.gram(x)), operator.gram(x))  # a projection
    for name in ("run", "random"):
        command("train", "mri", *flags, "--regularizer", "tv", "--pattern", name, "--density", 0.15)
    learned, random = summary("runs/mri-1"), summary("runs/mri-2")
    assert learned["density"] == pytest.approx(random["density"], abs=0.05)
    assert learned["psnr_restored"] > random["psnr_restored"] + 1


@pytest.mark.slow
def test_a_sampling_pattern_reaches_both_of_its_bounds(command, small):
    flags = [*small, "--damping", 0.01, "--budget", 700, "--sparsity", 0.001]
    command("train", "sampling", *flags, "--out", "run")
    pattern = torch.load("run/model.pt", weights_only=True)["weights"]["operator.pattern"]
    assert (pattern.min(), pattern.max()) == (0, 1)
    assert pattern[0, 0] > pattern[4, 4]  # The mean matters more than the highest frequency.


@pytest.mark.slow
def test_logistic_regression_has_true_derivatives_and_learns(tmp_path, command):
    write_idx(tmp_path)
    problem = load_problem("logistic")
    task = problem.build(configure(problem, ["--data", str(tmp_path), "--device", "cpu"]))
    lower, (x, v) = task.problem.spec.lower, torch.randn(2, 1, 10, 144, dtype=torch.float64)
    (theta,) = task.model.parameters()
    assert theta.numel() == 1440
    torch.testing.assert_close(lower.gradient(x), Energy.gradient(lower, x))
    torch.testing.assert_close(lower.hessian(x)(v), Energy.hessian(lower, x)(v))
    mixed = [torch.autograd.grad(s, theta) for s in (lower.slope(x, v), Energy.slope(lower, x, v))]
    torch.testing.assert_close(*mixed)
    command("train", "logistic", "--data", tmp_path, "--budget", 40, "--out", "run")
    assert history("run")[0]["decrease"] > 0


def test_a_run_is_replaced_only_on_request(command, small):
    run = ["train", "tv", *small, "--budget", 30, "--out", "run"]
    command(*run)
    before, learned = contents("run"), weights("run")
    assert "already holds a run" in command(*run, code=2)
    command(*run, "--overwrite", "--patch-size", 99, code=2)
    assert contents("run") == before
    Path("run/checkpoint.pt").unlink()
    assert "no checkpoint.pt" in command(*run, "--resume", code=2)
    command(*run, "--overwrite", "--sigma", 0.2, "--budget", 90)
    assert not torch.equal(weights("run"), learned)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fo", "Did you mean foe?"),
        ("foe --config nowhere.yaml", "no file nowhere.yaml"),
        ("foe --data nowhere", "no folder"),
        ("foe --data kodak", "--download"),
        ("foe --kernel-size 4", "`kernel_size` must be odd"),
        ("foe --device cuda:99", "cuda:99 is not available"),
        ("foe --device gpu", "`device` must be"),
        ("superres --patch-size 15", "not a multiple of 2"),
    ],
)
def test_a_user_error_is_one_line_and_leaves_nothing(command, arguments, message):
    (line,) = command("train", *arguments.split(), code=2).splitlines()
    assert message in line
    assert not Path("runs").exists()
