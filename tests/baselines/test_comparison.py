"""scripts/reproduce.py: what is reused, what a method pays for, and methods of one's own."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from maid_torch.experiments import runs
from maid_torch.experiments.catalogue import Experiment
from maid_torch.experiments.command import run
from maid_torch.experiments.plots import spread
from maid_torch.experiments.tables import phase_table

FILE = """
from dataclasses import dataclass
import numpy, torch
from maid_torch import BilevelProblem, training

@dataclass
class Config(training.Config):
    noise: float = 0.3

def build(config):
    clean = 0.1 * torch.randn(3, 8).double().cumsum(1)
    noisy = clean + config.noise * torch.randn(3, 8)
    matrix = torch.from_numpy(numpy.load("matrix.npy"))
    model = torch.nn.ParameterDict({"w": torch.full((2,), -3.0).double()})
    def lower(x, y, c):
        rough = model.w[0].exp() * x.diff().square().sum(1)
        return 0.5 * (x - y).square().sum(1) + rough + model.w[1].exp() * (x @ matrix) ** 2
    upper = lambda x, y, c: 0.5 * (x - c).square().sum(1)
    problem = BilevelProblem(lower, upper, 0 * noisy, (noisy, clean), mu=1.0, upper_lipschitz=3.0)
    return training.Task(model, problem)

def descent(problem, params):
    while True:
        (gradient,), _ = problem.hypergradient(problem.solve(1e-3), params, 1e-3, bound=False)
        params[0].data -= 5.0 * gradient
        yield

METHODS = {"descent": descent}
"""


@pytest.fixture(autouse=True)
def matrix():
    np.save("matrix.npy", np.linspace(-1, 1, 8))


def compared(source=FILE, flags="--methods maid", out="out", budget=120):
    Path("p.py").write_text(source)
    sys.dont_write_bytecode, before = True, sys.dont_write_bytecode
    try:
        assert run(f"p.py --out {out} --budget {budget} --device cpu {flags}".split()) == 0
    finally:
        sys.dont_write_bytecode = before
    return rows(out)


def result(row, out="out"):
    return json.loads(Path(out, "p", row["folder"], "result.json").read_text())


def exact_loss(weights, seed=0):
    torch.manual_seed(seed)
    clean = 0.1 * torch.randn(3, 8).double().cumsum(1)
    noisy, d, v = clean + 0.3 * torch.randn(3, 8), np.diff(np.eye(8)), np.linspace(-1, 1, 8)
    hessian = np.eye(8) + 2 * np.exp(weights[0]) * d @ d.T + 2 * np.exp(weights[1]) * np.outer(v, v)
    return 0.5 * ((np.linalg.solve(hessian, noisy.T.numpy()).T - clean.numpy()) ** 2).sum(1).mean()


@pytest.mark.slow
def test_every_curve_is_exact_from_the_common_start_to_the_saved_model():
    table = compared(flags="--seeds 0 1 --methods maid hoag-cubic descent")
    assert [(row["seed"], row["method"]) for row in table] == [
        (seed, method) for seed in "01" for method in ("maid", "hoag-cubic", "descent")
    ]
    for row in table:
        curve, seed = result(row)["curve"], int(row["seed"])
        weights = torch.load(Path("out/p", row["folder"], "model.pt"))["weights"]["w"].numpy()
        assert curve[0] == pytest.approx([0, exact_loss([-3, -3], seed)], rel=2e-6)
        assert [curve[-1][1], float(row["loss"])] == pytest.approx(
            2 * [exact_loss(weights, seed)], rel=2e-6
        )
        assert curve[-1][0] <= float(row["work"]) <= 120
        assert curve[-1][1] < curve[0][1]


@pytest.mark.slow
def test_a_run_is_reused_only_for_the_same_code_data_and_options(capsys):
    def is_reused(*arguments):
        compared(*arguments, budget=20)
        return "finished earlier" in capsys.readouterr().out

    assert not is_reused()
    assert is_reused(f"# a comment\n{FILE}")
    assert is_reused(FILE.replace("5.0 *", "4.0 *"))  # Only a method has changed,
    compared(FILE, "--methods descent", budget=20)
    compared(FILE.replace("5.0 *", "4.0 *"), "--methods descent", budget=20)
    assert [row["method"] for row in rows("out")].count("descent") == 2  # which itself runs again.
    capsys.readouterr()
    assert not is_reused(FILE.replace("0.5 * (x - c)", "1.5 * (x - c)"))
    assert not is_reused(FILE.replace("mu=1.0", "mu=0.5"))
    assert not is_reused(FILE, "--methods maid --noise 0.2")
    assert json.loads(rows("out")[-1]["options"])["noise"] == 0.2
    np.save("matrix.npy", np.linspace(-1, 1.001, 8))  # At the first guess, it has no effect.
    assert not is_reused()
    assert len(rows("out")) == 7


def test_an_edit_of_a_neighbouring_module_is_seen(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for mu in ("1.0", "0.5"):
        Path("constants_of_p.py").write_text(f"MU = {mu}")
        sys.modules.pop("constants_of_p", None)
        table = compared(
            "from constants_of_p import MU" + FILE.replace("mu=1.0", "mu=MU"), budget=9
        )
    del sys.modules["constants_of_p"]
    assert len(table) == 2


@pytest.mark.slow
def test_looking_at_the_exact_loss_changes_no_run(monkeypatch):
    watched = FILE.replace("problem)", "problem, exact_loss=lambda: problem.solve(1e-9).loss)")
    flags = "--methods maid-paper descent"
    seen = compared(watched, flags, "seen")
    monkeypatch.setattr(runs.Evaluator, "loss", lambda self: 1.0)
    for a, b in zip(seen, compared(FILE, flags), strict=True):
        assert (a["work"], a["loss"]) == (b["work"], b["loss"])
        assert result(a, "seen")["history"] == result(b)["history"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["maid", "maid-paper", "hoag-quadratic", "descent", "dfols"])
def test_a_killed_run_goes_on_from_its_last_step(monkeypatch, capsys, method):
    if method == "dfols":
        entries = Experiment("p.py", None, [("dfols", 0.01)])
        monkeypatch.setattr("maid_torch.experiments.command.own_experiment", lambda _: entries)
    (whole,) = compared(flags=f"--methods {method}", out="whole", budget=200)
    note, steps = runs.Run._note, []

    def dying(*arguments):
        steps.append(note(*arguments))
        if len(steps) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(runs.Run, "_note", dying)
    monkeypatch.setattr(runs, "_SAVING_SECONDS", 1e3)
    with pytest.raises(KeyboardInterrupt):
        compared(flags=f"--methods {method}", budget=200)
    (row,) = compared(flags=f"--methods {method}", budget=200)
    assert len(steps) == int(whole["steps"]) + 1
    assert (row["work"], row["loss"]) == (whole["work"], whole["loss"])
    assert result(row)["history"] == result(whole, "whole")["history"]
    assert ("RESTARTED" in capsys.readouterr().out) == (method == "descent") == int(row["restarts"])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ("def descent(problem, params):\n    while True: yield", "no work in 100 steps"),
        ("def descent(problem, params):\n    yield", "no work before it ended"),
        ("def descent(problem, params):\n    problem.solve(0.1)", "must return an iterator"),
        ("descent = 3", "must be a dict from names to functions"),
    ],
)
def test_a_method_that_cannot_be_compared_is_refused(edit, message):
    with pytest.raises(ValueError, match=message):
        compared(FILE.replace("METHODS", f"{edit}\nMETHODS"), "--methods descent")
    assert not Path("out/results.csv").exists()


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        (FILE.replace('"descent"', '"fixed"'), "", "fixed, which is ours"),
        (FILE, "--minutes 3", "`minutes` must be left out"),
        (FILE, "--data here", "has no `data`"),
        (FILE, "--seed 0 -1", "`seed` must be"),
    ],
)
def test_what_would_be_lost_is_refused(source, flags, message):
    with pytest.raises(ValueError, match=message):
        compared(source, flags)


@pytest.mark.slow
@pytest.mark.draws
def test_a_methods_name_stays_text_and_its_steps_within_the_bounds():
    groups = 'problem, [{"params": [model.w], "bounds": (None, -2.5)}])'
    source = FILE.replace("problem)", groups).replace('"descent"', "'=$_{/|$'")
    (row,) = compared(source, "--methods =$_{/|$", budget=200)
    assert row["method"] == "'=$_{/|$"
    assert torch.load(Path("out/p", row["folder"], "model.pt"))["weights"]["w"].max() == -2.5
    assert r"=\$\_{/\|\$" in Path("out/p-time.md").read_text()


def test_a_method_that_diverges_is_scored_at_its_last_step():
    source = FILE.replace(
        "        yield", "        yield\n        params[0].data /= 0\n        yield"
    )
    (row,) = compared(source, "--methods descent")
    assert (row["status"], row["steps"]) == ("diverged", "1")
    assert float(row["loss"]) < exact_loss([-3, -3])


def test_seeds_are_joined_by_the_values_that_they_hold_at_each_work():
    curves = [[(0, 9), (2, 5)], [(0, 8), (3, 1)], [(0, 7), (1, 6), (4, 2)]]
    assert spread(curves).tolist() == [
        [0, 1, 2, 3, 4],
        [7, 6, 5, 1, 1],
        [8, 8, 6, 5, 2],
        [9, 9, 8, 6, 5],
    ]


@pytest.mark.slow
@pytest.mark.draws
def test_the_large_foe_is_shown_beside_tv(photos):
    flags = f"--data {photos} --patch-size 12 --experts 2 --budget 30 --methods maid-paper"
    run(["foe-large", "--out", "out", *flags.split()])
    lines = [line.split(" | ") for line in Path("out/foe-large-psnr.md").read_text().splitlines()]
    assert [line[0] for line in lines[2:]] == ["| noisy", "| TV", "| maid-paper, ε₀ = 0.1"]
    means = [float(line[-1].strip(" |")) for line in lines[:2:-1]]
    assert means == pytest.approx([float(row["psnr"]) for row in rows("out")], abs=0.006)
    assert Path("out/foe-large-restored.png").stat().st_size > 0


def rows(folder):
    with Path(folder, "results.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_reproduce_writes_its_results_and_skips_finished_runs(capsys):
    arguments = ["quadratic", "--out", "out", "--budget", "80"]
    run([*arguments, "--methods", "maid"])
    (first,) = rows("out")
    assert run(arguments) == 0
    table = rows("out")
    assert table[0] == first
    assert capsys.readouterr().out.count("finished earlier") == 1
    assert {row["method"] for row in table} >= {"maid", "maid-paper", "fixed", "hoag-geometric"}
    for row in table:
        assert float(row["work"]) <= 80
        assert float(row["loss_upper"]) - float(row["loss_lower"]) <= 2e-6 * float(row["loss"])
    assert {p.name for p in Path("out").glob("quadratic?*")} == {
        "quadratic.png",
        "quadratic-interval.png",
        "quadratic-time.md",
    }
    run([*arguments, "--methods", "maid", "--budget", "120"])
    assert float(rows("out")[-1]["loss"]) < float(first["loss"])
    assert rows("out")[:-1] == table


@pytest.mark.slow
def test_reproduce_restores_images(photos):
    run(["tv", "--out", "out", "--data", str(photos), "--budget", "20", "--methods", "dfols"])
    for row in rows("out"):
        assert float(row["psnr"]) > 20
        assert Path("out/tv", row["folder"], "images.png").exists()
    assert torch.load(Path("out/tv", row["folder"], "model.pt"), weights_only=True)["regularizer"]


def test_hoag_starts_on_a_loss_whose_gradient_is_below_its_first_accuracy(photos):
    arguments = ["--data", str(photos), "--budget", "25", "--methods", "hoag-cubic"]
    assert run(["tv-nonconvex", "--out", "out", *arguments]) == 0
    assert 0 < float(rows("out")[0]["loss"]) < 1


@pytest.mark.slow
@pytest.mark.draws
@pytest.mark.filterwarnings("ignore:The run ended without a step", "error:Data has no positive")
@pytest.mark.parametrize("budget", ["0.5", "3"])
def test_reproduce_draws_runs_that_took_no_step(budget):
    assert run(["quadratic", "--out", "out", "--budget", budget, "--methods", "maid-paper"]) == 0
    assert {row["steps"] for row in rows("out")} == {"0"}
    assert Path("out/quadratic.png").stat().st_size > 0


def test_the_table_of_times_has_a_column_for_minibatches():
    phases = {"lower": 2.0, "minibatch": 6.0}
    row = {"method": "maid", "eps0": None, "seed": 0, "seconds": 9.0, "steps": 2}
    names, _, values = (
        line.split("|")[2:-1] for line in phase_table([{"row": row, "phases": phases}]).splitlines()
    )
    table = {name.strip(): float(value) for name, value in zip(names, values, strict=True)}
    assert (table["minibatches"], table["line search and the rest"]) == (3, 0.5)
