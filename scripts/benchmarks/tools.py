"""Clocks, memory gauges and the benchmark's problems."""

import math
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from maid_torch import Energy, MAIDOptimizer
from maid_torch.commands.train import configure
from maid_torch.imaging.ridges.compiled import libraries
from maid_torch.lower import ANY_ACCURACY, unwrap
from maid_torch.outer.parameters import Parameters
from maid_torch.solvers.rows import Array
from maid_torch.stochastic.adaptive import estimate_adaptively
from maid_torch.stochastic.estimate import Estimator
from maid_torch.training import Task
from maid_torch.training.task import load_problem

LARGE = "--no-resize", "--patches", "1024", "--patch-size", "48", "--held-out", "0.2"
LARGE_GOAL = 1.7565


@dataclass(frozen=True)
class Bench:
    data: str
    device: str
    mnist: str | None = None
    wcrr: str | None = None
    measured: str | None = None
    pairs: str | None = None

    def task(self, name: str, *flags: str) -> Task:
        """Build a problem as ``configs/NAME_kodak.yaml`` has it."""
        problem = load_problem(name)
        common = ["--config", f"{name}_kodak", "--data", self.data, "--device", self.device]
        return problem.build(configure(problem, [*common, *flags]))

    def clock(self) -> float:
        if self.device != "cpu":
            torch.accelerator.synchronize(self.device)
        return time.perf_counter()

    def prepare(self) -> float:
        """Compile the CPU's hot loop, and return how long that took."""
        start = self.clock()
        if self.device == "cpu" and not libraries("Bent", False, False):
            print("There is no C++ compiler, so the portable code is measured.")
        return self.clock() - start

    def seconds(self, *calls: Callable[[], object], rounds: int = 15) -> list[float]:
        """Return each call's median time. They take turns, so that a drift affects all alike."""
        times: list[list[float]] = [[] for _ in calls]
        for _ in range(rounds):
            for call, record in zip(calls, times, strict=True):
                call()
                start = self.clock()
                call()
                record.append(self.clock() - start)
        return [statistics.median(record) for record in times]

    def unit(self, task: Task) -> float:
        """Return G, the time of one plain-autograd gradient."""
        data = samples(task)
        return self.seconds(lambda: Energy.gradient(energy(task), data[0], *data))[0]


class Stopwatch:
    """Adds up the time that an energy spends in its derivatives."""

    def __init__(self, bench: Bench, energy: Energy) -> None:
        self.seconds, self._bench = 0.0, bench
        for name in ("gradient", "hessian", "slope"):
            setattr(energy, name, self._timed(getattr(energy, name)))

    def _timed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Tensor) -> Any:
            start = self._bench.clock()
            result = function(*arguments)
            self.seconds += self._bench.clock() - start
            return self._timed(result) if callable(result) else result

        return timed


def samples(task: Task) -> tuple[Tensor, ...]:
    """Return the noisy and the clean images."""
    return task.problem.samples.data


def energy(task: Task) -> Energy:
    return task.problem.spec.lower


def implicit(task: Task, parameters: Parameters, size: int) -> Callable[[Array], Tensor]:
    """Return the hypergradient of some samples, by our loose, warm and preconditioned solves."""
    estimator = Estimator(*unwrap(task.problem.solve(ANY_ACCURACY)), parameters, size)

    def gradient(indices: Array) -> Tensor:
        with estimator.single(indices):
            estimate_adaptively(estimator, indices)
        return estimator.z

    return gradient


def train(
    task: Task, budget: float, until: float = -math.inf, each: Callable[[], object] = lambda: None
) -> MAIDOptimizer:
    """Train with the defaults until the budget is spent or the loss is surely below ``until``."""
    optimizer = MAIDOptimizer(task.parameter_groups(), budget=budget)
    while not optimizer.done:
        optimizer.step(lambda: task.problem.solve(optimizer.eps))
        each()
        if optimizer.history[-1]["loss_upper"] <= until:
            break
    return optimizer


def time_to(task: Task, goal: float) -> float:
    """Train with the defaults, and return the seconds until a step's exact loss is at ``goal``."""
    optimizer = MAIDOptimizer(task.parameter_groups())
    while not optimizer.done:
        optimizer.step(lambda: task.problem.solve(optimizer.eps))
        if optimizer.history[-1]["loss_lower"] <= goal:
            state = task.problem.state_dict()  # Scoring is off the clock, so it may not help.
            if task.problem.solve(1e-3).loss <= goal:
                return optimizer.history[-1]["seconds"]
            task.problem.load_state_dict(state)
    return math.inf


def seconds_of(code: str) -> float:
    """Run ``code`` in a new process, and return its last number."""
    root = Path(__file__).parents[2]
    output = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True)
    return float(output.split()[-1])


def gigabytes(field: str, status: str | None = None) -> float:
    """Return ``VmRSS`` or ``VmHWM`` (the peak) of this process, which only Linux tells."""
    path = Path("/proc/self/status")
    status = status or (path.read_text() if path.exists() else "")
    match = re.search(rf"{field}:\s*(\d+) kB", status)
    return int(match[1]) * 1024 / 1e9 if match else math.nan


def peak_above_torch() -> float:
    """Return this process's peak memory less that of one which only imports torch, in GB."""
    code = "import torch; print(open('/proc/self/status').read())"
    bare = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    return gigabytes("VmHWM") - gigabytes("VmHWM", bare.stdout)


def report(
    what: str,
    value: float,
    unit: str = "",
    *,
    most: float | None = None,
    least: float | None = None,
) -> None:
    """Print a figure, and whether it meets its target."""
    verdict = ""
    if most is not None:
        verdict = f"target at most {most:g}: {'met' if value <= most else 'MISSED'}"
    if least is not None:
        verdict = f"target at least {least:g}: {'met' if value >= least else 'MISSED'}"
    print(f"{what:62}{value:10.4g} {unit:8}{verdict}".rstrip(), flush=True)
