"""What leaving out the two constants costs: in work, and in steps that raise the exact loss."""

import statistics
import warnings
from collections.abc import Callable
from itertools import pairwise

import torch

from benchmarks.problems import PROBLEMS, Case
from benchmarks.tools import Bench, report
from maid_torch import MAIDOptimizer

_NAMES = (
    "tv",
    "cleaning",
    "quadratic",
    "elastic net",
    "wide lasso",
    "kernel ridge",
    "logistic",
    "raw logistic",
    "stiff smoother",
    "raw units",
)
_SEEDS, _STEPS = 8, 25
_GAIN = 0.99  # Work is compared where both runs have this part of the smaller one's gain.


def descent(build: Callable[[], Case], seed: int, given: bool) -> list[tuple[float, float, float]]:
    """Return the work after each step, and a narrow proved interval from a second problem."""

    def drawn() -> tuple[Case, list[torch.Tensor]]:
        torch.manual_seed(seed)
        case = build()
        return case, [tensor for group in case.groups for tensor in group["params"]]

    (case, theta), (judge, judged) = drawn(), drawn()
    if not given:
        case.problem.restate(mu=None, upper_lipschitz=None)
    optimizer = MAIDOptimizer(case.groups, **case.options)
    points: list[tuple[float, float, float]] = []
    while not optimizer.done and len(points) <= _STEPS:
        for ours, theirs in zip(theta, judged, strict=True):
            theirs.data.copy_(ours)
        exact = judge.problem.solve(1e-6)
        points.append((optimizer.work, exact.loss_lower, exact.loss_upper))
        optimizer.step(lambda: case.problem.solve(optimizer.eps))
    return points


def estimates(bench: Bench) -> None:
    warnings.simplefilter("ignore")
    steps = risen = 0
    for name in _NAMES:
        ratios = []
        for seed in range(_SEEDS):
            runs = [descent(PROBLEMS[name], seed, given) for given in (False, True)]
            steps += len(runs[0]) - 1
            risen += sum(after[1] > before[2] for before, after in pairwise(runs[0]))
            goal = runs[0][0][2] - _GAIN * min(run[0][2] - run[-1][2] for run in runs)
            ours, theirs = (next(work for work, _, loss in run if loss <= goal) for run in runs)
            ratios += [ours / theirs] if theirs else []
        what = f"{name}: work without the constants, over that with them"
        report(what, statistics.geometric_mean(ratios), "×", most=2)
    report(f"Steps that raised the exact loss, of {steps}", 100 * risen / steps, "%", most=1)
