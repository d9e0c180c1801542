"""Networks as hyperparameters: the adaptive denoiser, and a network that weighs total variation."""

import math
import statistics
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any
from unittest.mock import patch

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.denoising import judge, learned
from benchmarks.tools import Bench, report
from maid_torch import MAIDOptimizer
from maid_torch.commands.train import configure
from maid_torch.imaging import Reconstruction
from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.metrics import psnr
from maid_torch.imaging.noise import gaussian_noise
from maid_torch.outer.driver import drive
from maid_torch.stochastic.plan import Plan
from maid_torch.stochastic.schedule import Schedule
from maid_torch.training import Task, load_images
from maid_torch.training.task import load_problem

_GAINS = {0.1: 0.35, 0.02: 0.0, 0.05: 0.0, 0.2: 0.0}  # dB above photo-grey
_FLAGS = "--patch-size", "32", "--width", "22"
_PASS = 1024  # fresh patches
_UNROLLED = 25  # steps
_BATCHES, _RATES = (8, 32), (0.003, 0.01, 0.03)
_PASSES = (
    8  # of Adam. The goals are the best PSNR of any setting after half of them, and after all,
)
_SHORT = 0.02  # less these dB.
_SEEDS = 3
_ROUNDS = 3  # of ours, after which it has not arrived

Course = Iterator[tuple[float, float]]
"""The seconds so far and the held-out PSNR, from time to time."""


def adaptive(bench: Bench) -> None:
    names = "photo-grey", "photo-grey-adaptive"
    for (sigma, gain), exact in product(_GAINS.items(), (True, False)):
        (plain, quick), (score, seconds) = (
            judge(bench, learned(bench, name, exact=exact), 1, sigma) for name in names
        )
        label = f"σ = {sigma}, {'minimised' if exact else 'ten steps'}"
        report(f"{label}: {score:.3f} dB, less photo-grey's {plain:.3f}", score - plain, least=gain)
        report(f"{label}: {seconds:.2f} s, over its {quick:.2f}", seconds / quick, "×", most=3)


def unrolled(noisy: Tensor, weights: Tensor) -> Tensor:
    """Take Chambolle and Pock's accelerated steps, the usual ones to unroll for total variation."""
    x = ahead = noisy
    dual, step = torch.zeros_like(noisy).repeat(1, 2, 1, 1), 1.0
    for _ in range(_UNROLLED):
        rises = F.pad(ahead.diff(dim=2), (0, 0, 0, 1)), F.pad(ahead.diff(dim=3), (0, 1))
        dual = dual + torch.cat(rises, 1) / (8 * step)
        dual = dual * (weights * (dual.square().sum(1, keepdim=True) + 1e-12).rsqrt()).clamp(max=1)
        down, across = F.pad(dual[:, :1], (0, 0, 1, 0)), F.pad(dual[:, 1:], (1, 0))
        last, x = x, (x + step * (noisy + down.diff(dim=2) + across.diff(dim=3))) / (1 + step)
        shrink = (1 + step) ** -0.5
        ahead, step = x + shrink * (x - last), shrink * step
    return x


def total_variation(bench: Bench) -> None:
    """Race to a PSNR on the held-out images, both on fresh patches. Scoring is off the clock."""
    file = load_problem("weighted_tv")
    flags = [*_FLAGS, "--data", bench.data, "--device", bench.device]
    config: Any = configure(file, flags)
    clean = torch.cat(load_images(config).held_out)
    observed = gaussian_noise(0.1, 1)(clean)

    def build(seed: int) -> Task:
        return file.build(configure(file, [*flags, "--seed", str(seed)]))

    def adam(seed: int, batch: int, rate: float) -> Course:
        model: Any = (task := build(seed)).model.regularizer
        stream, seconds = task.problem.spec.stream, 0.0
        assert stream is not None
        optimizer = torch.optim.Adam(model.parameters(), rate)
        for step in range(_PASSES * _PASS // batch):
            began = bench.clock()
            noisy, targets = stream.take(batch)
            optimizer.zero_grad()
            x = unrolled(noisy, *model.prepare(noisy))
            (x - targets).square().mean().backward()
            optimizer.step()
            seconds += bench.clock() - began
            if (step + 1) * batch % (_PASS // 2) == 0:
                with torch.no_grad():
                    x = unrolled(observed, *model.prepare(observed))
                yield seconds, psnr(x, clean).mean().item()

    def maid(seed: int) -> Course:
        task = build(seed)
        optimizer = MAIDOptimizer(task.parameter_groups())
        assert isinstance(task.model, Reconstruction)
        with patch.object(Schedule, "after_failure", counted):
            for _ in range(_ROUNDS):
                drive(optimizer, task.problem, max_steps=1)
                score = psnr(minimise(task.model, observed), clean).mean().item()
                yield optimizer.history[-1]["seconds"], score

    def counted(schedule: Schedule, plan: Plan, accurate: bool) -> Plan | None:
        lost.append(plan)
        return after_failure(schedule, plan, accurate)

    lost, after_failure = list[Plan](), Schedule.after_failure
    courses = {setting: list(adam(0, *setting)) for setting in product(_BATCHES, _RATES)}
    for share in (0.5, 1.0):
        seen = (c[: round(share * len(c))] for c in courses.values())
        goal = max(score for course in seen for _, score in course) - _SHORT
        best = min(courses, key=lambda setting: _arrival(courses[setting], goal))
        # The setting was chosen on the seed 0, so both are timed on others.
        turns = [
            (_arrival(maid(seed), goal), _arrival(adam(seed, *best), goal))
            for seed in range(1, _SEEDS + 1)
        ]
        ours, theirs = map(statistics.median, zip(*turns, strict=True))
        print(f"Adam's batch and rate: {best}. The seconds of MAID and of Adam: {turns}")
        label = f"Time to {goal:.2f} dB: {ours:.1f} s, over Adam's {theirs:.1f}"
        report(label, ours / theirs, "×", most=1.2)
        report("Rounds that were lost so far", len(lost), most=0)


def _arrival(course: Iterable[tuple[float, float]], goal: float) -> float:
    return next((seconds for seconds, score in course if score >= goal), math.inf)
