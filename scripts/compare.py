"""Run a method on many small problems, and compare its work with an earlier run's."""

import json
import math
import statistics
import sys
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # It need not be installed.

import torch
from benchmarks.problems import PROBLEMS, Case

from maid_torch import MAIDOptimizer
from maid_torch.cli import guarded
from maid_torch.commands.shared import parse
from maid_torch.outer.driver import drive

Run = dict[str, Any]

_LEFT = 0.01  # The goal leaves this part of the earlier run's fall,
_EARLY = 0.6  # or is where that run stood after this part of its budget.


@dataclass
class Options:
    """Save a run before you change the method, and compare with it afterwards."""

    save: str | None = None
    """The JSON file to write this run's histories to."""
    against: str | None = None
    """The file that an earlier run saved."""
    only: tuple[str, ...] = ()
    """The problems to run. By default all."""
    direction: str = "lbfgs"
    """The method, by its name in METHODS."""
    seeds: int = 3
    """How many times each problem is drawn."""


def train(case: Case, direction: Any) -> Run:
    optimizer = MAIDOptimizer(case.groups, direction=direction, **case.options)
    drive(optimizer, case.problem)
    return {
        "status": optimizer.status.value,
        "seconds": optimizer.history[-1]["seconds"],
        "history": [{**record, "seconds": None} for record in optimizer.history],
    }


def goal(run: Run) -> tuple[float, str]:
    """Return a loss that ``run`` reached with work to spare, and the record's key to hold to it."""
    history = run["history"]
    first, last = history[0]["loss"], history[-1]
    if sum(record["step_size"] > 0 for record in history) == 1:
        # One round used up the budget. Its interval is as wide as its fall, so its middle counts.
        fall = history[0]["loss_upper"] + history[0]["decrease"] - first
        return first + _LEFT * fall, "loss"
    most = _EARLY * last["work"] if run["status"] == "budget spent" else math.inf
    early = [record["loss_upper"] for record in history if record["work"] <= most]
    return float(
        max(min(early or [first]), last["loss"] + _LEFT * (first - last["loss"]))
    ), "loss_upper"


def work_to(run: Run, loss: float, key: str) -> float:
    """Return the work after which ``key`` was below ``loss``, between two steps too."""
    points = [(record["work"], record[key]) for record in run["history"]]
    if points[0][1] <= loss:
        return float(points[0][0])
    for (before, high), (after, low) in pairwise(points):
        if low <= loss:
            return float(before + (after - before) * (high - loss) / (high - low))
    return math.inf


def comparison(ours: list[Run], theirs: list[Run]) -> str:
    pairs = list(zip(ours, theirs, strict=False))
    if all(json.dumps(a["history"]) == json.dumps(b["history"]) for a, b in pairs):
        return "the same, bit for bit"
    ratios = [(work_to(a, *goal(b)), work_to(b, *goal(b))) for a, b in pairs]
    reached = [a / b for a, b in ratios if math.isfinite(a + b)]
    whole = [a["history"][-1]["work"] / b["history"][-1]["work"] for a, b in pairs]
    mean = statistics.geometric_mean
    text = f"{mean(reached or [math.inf]):.2f}× to its loss, {mean(whole):.2f}× to the end"
    return text + f", {len(pairs) - len(reached)} fell short" * (len(reached) < len(pairs))


def main() -> int:
    options = parse(Options, sys.argv[1:], "compare.py")
    if unknown := set(options.only) - PROBLEMS.keys():
        raise ValueError(f"There is no problem {min(unknown)}. Choose from {', '.join(PROBLEMS)}.")
    earlier = json.loads(Path(options.against).read_text()) if options.against else {}
    torch.set_num_threads(1)  # The rounding of a sum depends on it.
    results: dict[str, list[Run]] = {}
    for name in options.only or PROBLEMS:
        runs = results[name] = []
        for seed in range(options.seeds):
            torch.manual_seed(seed)
            runs.append(train(PROBLEMS[name](), options.direction))
        work = statistics.mean(run["history"][-1]["work"] for run in runs)
        seconds = statistics.mean(run["seconds"] for run in runs)
        statuses = ", ".join(sorted({run["status"] for run in runs}))
        verdict = comparison(runs, earlier[name]) if name in earlier else statuses
        print(f"{name:16}{work:6.0f} work {seconds:5.1f} s   {verdict}", flush=True)
    if options.save:
        Path(options.save).write_text(json.dumps(results))
    return 0


if __name__ == "__main__":
    sys.exit(guarded(main))
