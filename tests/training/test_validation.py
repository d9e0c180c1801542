"""The held-out curve, the model that a run hands over, and the table of ``evaluate``."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas
import pytest
import skimage.data
import torch
from runs import TINY_FOE, curve, history, summary, weights
from skimage.restoration import denoise_tv_chambolle
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def test_a_single_round_has_a_curve_in_its_file_its_log_and_tensorboard(command, small):
    flags = [
        *small,
        *TINY_FOE,
        "--patches",
        64,
        "--batch-size",
        4,
        "--budget",
        45,
        "--min-smoothing",
        0.05,
    ]
    printed = command("train", "foe", *flags, "--out", "run", "--tensorboard")
    points, ended = curve("run"), summary("run")
    assert (ended["steps"], ended["model"]) == (1, "the last")
    assert [point["accepted"] for point in points] == [1, 0, 0, 0, 0, 1]
    assert points[0]["psnr"] < points[-1]["psnr"]
    assert f"held-out psnr {points[-1]['psnr']:.4g}" in printed
    logged = EventAccumulator("run/tensorboard").Reload().Scalars("validation/psnr")
    assert [event.value for event in logged] == pytest.approx([p["psnr"] for p in points])


def test_images_that_only_stand_in_give_no_curve(command, small):
    command("train", "tv", *small, "--held-out", 0, "--budget", 5, "--out", "run")
    assert not Path("run/validation.csv").exists()


def test_a_run_that_harms_the_held_out_images_hands_over_its_start(command):
    Path("d").mkdir()  # Flat images ask for all the smoothing that there is, which ruins a texture.
    for number, image in enumerate(
        [*np.full((4, 32, 32), 0.5), np.random.default_rng(0).random((32, 32))]
    ):
        np.save(f"d/{number}.npy", image)
    flags = ["train", "tv", "--data", "d", "--patches", 4, "--patch-size", 8, "--out", "run"]
    for budget in (60, 120):
        printed = command(*flags, "--budget", budget, "--resume")
        assert "validation figures" in printed
        assert summary("run")["model"] == "the start"
        assert weights("run").tolist() == [-5, -5]
    points = [point["psnr"] for point in curve("run")]
    assert summary("run")["psnr_restored"] == pytest.approx(points[0], abs=0.02)
    assert points[-1] < points[0] - 1
    assert torch.load("run/checkpoint.pt")["model"]["regularizer.log_weight"] > -4


OWN = """
import torch
from maid_torch import BilevelProblem
from maid_torch.training import Task, Validation

def build(config):
    model = torch.nn.ParameterDict({{"shift": torch.zeros(())}})
    lower, upper = lambda x: (x - model.shift).square().sum(), lambda x: (x - 6).square().sum()
    problem = BilevelProblem(lower, upper, torch.zeros(1), mu=2.0, upper_lipschitz=2.0)
    near = lambda best: lambda: {{"score": -abs(model.shift.item() - best)}}
    return Task(model, problem, validation=Validation(near(2), {}))
"""


@pytest.mark.parametrize(
    ("arguments", "earlier"),
    [("0.1", True), ("0.1, near(1)", True), ("0.1, near(6)", False), ("10", False), ("", False)],
)
def test_an_earlier_model_needs_a_clear_and_confirmed_lead(command, arguments, earlier):
    Path("own.py").write_text(OWN.format(arguments))
    command("train", "own.py", "--out", "run")
    best = max(curve("run"), key=lambda point: point["score"])
    assert 0 < best["step"] < len(history("run")) == curve("run")[-1]["step"]
    assert -abs(weights("run").item() - 2) == pytest.approx(
        best["score"] if earlier else -4, abs=1e-3
    )
    assert summary("run")["model"].startswith(
        f"after step {best['step']:.0f}," if earlier else "the last"
    )


def test_one_line_collects_a_sweep(command, small):
    for sigma in (0.05, 0.2):
        command("train", "tv", *small, "--sigma", sigma, "--budget", 5)
    table = pandas.json_normalize(
        [json.loads(p.read_text()) for p in Path("runs").glob("*/summary.json")]
    )
    table = table.sort_values("options.sigma")
    assert table["options.sigma"].tolist() == [0.05, 0.2]
    assert table["psnr_noisy"].tolist() == pytest.approx([26, 14], abs=0.3)


def test_a_table_gives_all_models_the_same_noise_and_tv_its_best_weight(command):
    Path("d").mkdir()
    np.save("d/a.npy", clean := skimage.data.camera()[100:140, 220:260] / 255)
    printed = command(
        "evaluate", "photo-grey", "tv", "--data", "d", "--sigma", 0.05, 0.2, "--csv", "t"
    )
    rows = list(csv.DictReader(Path("t").read_text("utf-8-sig").splitlines()))
    assert list(rows[0]) == ["image", "psnr_noisy", "psnr", "ssim_noisy", "ssim", "model", "sigma"]
    assert printed.count("was tuned") == 2
    for learned, tv, sigma in zip(rows[::2], rows[1::2], (0.05, 0.2), strict=True):
        assert (tv["model"], float(tv["sigma"]), tv["psnr_noisy"]) == (
            "tv",
            sigma,
            learned["psnr_noisy"],
        )
        assert f"{float(tv['psnr']):.2f} / {float(tv['ssim']):.4f}" in printed.splitlines()[-1]
        noisy = clean + sigma * np.random.default_rng([0, 0]).standard_normal(clean.shape)
        theirs = (denoise_tv_chambolle(noisy, w * sigma, 0, 1500) for w in np.arange(0.6, 1.3, 0.1))
        best = max(-10 * np.log10(np.mean((x - clean) ** 2)) for x in theirs)
        assert best - 0.03 < float(tv["psnr"]) < best + 0.2  # Its slight smoothing may help.
    assert "Name one or more models" in command("evaluate", "--data", "d", code=2)
