"""``maid-torch check``."""

import math
import os
import platform
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maid_torch.commands import EXIT_BAD_INPUT, EXIT_FAILED
from maid_torch.commands.shared import Device, parse
from maid_torch.imaging import FieldOfExperts, Reconstruction, TotalVariation, WeaklyConvexRidge
from maid_torch.imaging.noise import white_noise
from maid_torch.imaging.regularizers import Regularizer
from maid_torch.imaging.ridges import compiled, fused
from maid_torch.imaging.ridges.launch import JOBS
from maid_torch.lower import ANY_ACCURACY, unwrap
from maid_torch.lower.energy import Energy
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.outer.driver import drive
from maid_torch.problem import BilevelProblem
from maid_torch.runtime.precision import full_precision
from maid_torch.runtime.version import __version__
from maid_torch.stochastic.runner import SWITCH, GraphUse, graph_use, graphs_are_on
from maid_torch.training.devices import resolve_device

_TOLERANCE = 1e-3  # relative. float32 stays far below it; a wrong kernel does not.
_LOSS_TOLERANCE = 0.02  # Two short runs in different precisions take slightly different paths.
_ROUND_BUDGET = 80
_COMPARED = 8  # minibatches. Later ones magnify the rounding of kernels that add in no fixed order.
_MODELS: dict[str, Callable[[], Regularizer]] = {
    "tv": TotalVariation,
    "foe": FieldOfExperts,
    "wcrr": lambda: WeaklyConvexRidge(16, 7),
}


@dataclass
class Options:
    """Test a device's derivatives, kernels, a short run and its graphs, and print the versions."""

    device: Device = "auto"


def run(arguments: Sequence[str]) -> int:
    name = parse(Options, arguments, "maid-torch check").device
    try:
        device = resolve_device(name, strict=True)
    except ValueError as error:
        _print_report([f"Device: {name}", f"FAILED: {error}"])
        return EXIT_FAILED if name == "auto" else EXIT_BAD_INPUT
    return check(device)


def check(
    device: torch.device, shape: tuple[int, ...] = (8, 1, 32, 32), budget: float = 200
) -> int:
    """Run the checks on images of this ``shape``, with this ``budget`` for the short run."""
    clean = 0.5 + 0.01 * white_noise(shape, 0).cumsum(2).cumsum(3).sin().cumsum(3)
    noisy = clean + 0.1 * white_noise(shape, 1)
    checks: dict[str, Any] = {name: partial(_derivatives, name) for name in _MODELS}
    checks |= {
        "triton": _kernels,
        "run": partial(_short_run, budget),
        "graphs": _graphs,
    }
    lines, verdicts = _described(device), []
    for name, action in checks.items():
        print(f"Checking {name} ...", flush=True)
        began = time.perf_counter()
        try:
            passed, words = action(noisy, clean, device)
        except Exception as error:  # The report is of most use when something breaks.
            passed, words = False, f"{type(error).__name__}: {str(error).strip()}".splitlines()[0]
        seconds = time.perf_counter() - began
        lines.append(f"{name:8} {'ok' if passed else 'FAILED':6} {seconds:5.1f} s  {words}")
        verdicts.append(passed)
    _print_report([*lines, "All checks passed." if all(verdicts) else "Some checks FAILED."])
    return 0 if all(verdicts) else EXIT_FAILED


def _described(device: torch.device) -> list[str]:
    kind = f"{torch.backends.cpu.get_cpu_capability()}, threads: {torch.get_num_threads()}"
    if device.type == "cuda":
        found = torch.cuda.get_device_properties(device)
        kind = f"{found.name}, sm_{found.major}{found.minor}, {found.total_memory / 1e9:.0f} GB"
    loop = "not in use, as it is for CPUs"
    if device.type == "cpu":
        loop = "in use" if compiled.libraries("Bent", False, False) else "not in use"
    return [f"Device: {device} ({kind})", f"Compiled loop: {loop}"]


def _print_report(lines: list[str]) -> None:
    versions = (
        f"maid-torch {__version__}, torch {torch.__version__} "
        f"(CUDA {torch.version.cuda or 'none'}), numpy {np.__version__}",
        f"Python {platform.python_version()}, {platform.system()} {platform.machine()}",
    )
    print("\nIf you report a problem, paste this block:", "```", *versions, *lines, "```", sep="\n")


def _model(name: str, like: Tensor) -> Reconstruction:
    torch.manual_seed(0)
    return Reconstruction(_MODELS[name]()).to(like)


def _derivatives(name: str, x: Tensor, v: Tensor, device: torch.device) -> tuple[bool, str]:
    """Compare the closed forms in float32 on the device with autograd in float64 on the CPU."""

    def three(kind: Any, x: Tensor, v: Tensor) -> list[Tensor]:
        model = _model(name, x)
        mixed = torch.autograd.grad(kind.slope(model, x, v, x), list(model.parameters()))
        results = kind.gradient(model, x, x), kind.hessian(model, x, x)(v)
        return [r.cpu().double() for r in (*results, torch.cat([m.flatten() for m in mixed]))]

    with full_precision(device):
        there = x.float().to(device), v.float().to(device)
        found, expected = three(Reconstruction, *there), three(Energy, x, v)
        model, started = _model(name, there[0]), time.perf_counter()
        for _ in range(10):
            model.gradient(there[0], there[0]).sum().item()
        milliseconds = 100 * (time.perf_counter() - started)
    errors = [((a - b).norm() / b.norm()).item() for a, b in zip(found, expected, strict=True)]
    words = "errors: gradient {:.0e}, Hessian {:.0e}, mixed {:.0e}; ".format(*errors)
    passed = all(error <= _TOLERANCE for error in errors)
    return passed, f"{words}a gradient takes {milliseconds:.2f} ms"


def _kernels(noisy: Tensor, clean: Tensor, device: torch.device) -> tuple[bool, str]:
    """Run each Triton kernel as an adaptive model of the usual size would, whatever the work."""
    if (reason := fused.why_unused(device)) and not fused.use.refusal:
        return True, f"not in use, as {reason}"
    with warnings.catch_warnings(action="ignore"):  # The report has any refusal.
        errors = {job: fused.first_use(job, 96, 11, device) for job in JOBS}
    if fused.use.refusal:  # Without Triton the results are as right, but a wrong kernel is a fault.
        return not fused.use.faulty, f"not in use: {fused.use.refusal}"
    listed = ", ".join(f"{job} {error:.0e}" for job, error in errors.items())
    return True, f"in use for large work; errors: {listed}"


def _short_run(
    budget: float, noisy: Tensor, clean: Tensor, device: torch.device
) -> tuple[bool, str]:
    """Train on both, and see that the device's interval holds the CPU's loss at its weights."""
    (model, ours), (_, theirs) = (
        _train(noisy.to(dtype).to(where), clean.to(dtype).to(where), budget)
        for where, dtype in ((device, torch.float32), (torch.device("cpu"), torch.float64))
    )
    steps = min(sum(r["step_size"] > 0 for r in o.history) for o in (ours, theirs))
    rounded = noisy.float().double(), clean.float().double()
    exact, last = _problem(model.cpu().double(), *rounded).solve(1e-9).loss, ours.history[-1]
    ends = [optimizer.history[steps - 1]["loss"] for optimizer in (ours, theirs)]
    holds = last["loss_lower"] <= exact <= last["loss_upper"]
    passed = steps > 0 and holds and abs(ends[0] / ends[1] - 1) <= _LOSS_TOLERANCE
    return passed, (
        f"loss {ends[0]:.5f} after {steps} steps, against {ends[1]:.5f} on the CPU; the exact loss "
        f"is {'inside' if holds else 'OUTSIDE'} the interval; {last['seconds']:.1f} s, against "
        f"{theirs.history[-1]['seconds']:.1f} s"
    )


def _graphs(noisy: Tensor, clean: Tensor, device: torch.device) -> tuple[bool, str]:
    """Take a round of minibatches with graphs and without, and compare their first losses."""
    if not graphs_are_on(device):
        reason = f"as {SWITCH} is 0" if os.environ.get(SWITCH) == "0" else "as they are for CUDA"
        return True, f"not in use, {reason}"

    def one_round(eager: bool) -> tuple[Tensor, float, GraphUse]:
        model = _model("foe", there := noisy.float().to(device))
        problem = _problem(model, there, clean.float().to(device))
        use = graph_use(level := unwrap(problem.solve(ANY_ACCURACY))[0])
        use.refusal = "it is the reference" if eager else None
        optimizer = MAIDOptimizer(model.parameters(), batch_size=1, budget=_ROUND_BUDGET)
        with warnings.catch_warnings(action="ignore"):  # The report has any refusal.
            drive(optimizer, problem, max_steps=1)
        losses = [loss for *_, each in optimizer.course.rounds for loss in each]
        milliseconds = 1e3 * level.meter.seconds["minibatch"] / (len(losses) or math.nan)
        return torch.tensor(losses[:_COMPARED], device="cpu"), milliseconds, use

    (expected, eager, _), (found, recorded, use) = one_round(True), one_round(False)
    if use.refusal or not len(found) == len(expected) == _COMPARED:
        return False, f"not in use: {use.refusal or 'a round of minibatches was lost'}"
    error = (found / expected - 1).abs().max().item()
    return error <= _TOLERANCE and use.replays > 0, (
        f"in use: {use.recorded} recorded, {use.replays} replays; error {error:.0e}; a minibatch "
        f"takes {recorded:.2f} ms with the recording, against {eager:.2f} ms"
    )


def _train(noisy: Tensor, clean: Tensor, budget: float) -> tuple[Reconstruction, MAIDOptimizer]:
    model = _model("foe", noisy)
    problem = _problem(model, noisy, clean)
    optimizer = MAIDOptimizer(model.parameters(), budget=budget)
    drive(optimizer, problem)
    return model, optimizer


def _problem(model: Reconstruction, noisy: Tensor, clean: Tensor) -> BilevelProblem:
    def loss(x: Tensor, noisy: Tensor, clean: Tensor) -> Tensor:
        return 0.5 * (x - clean).square().sum((1, 2, 3))

    return BilevelProblem(model, loss, noisy, (noisy, clean), mu=1.0, upper_lipschitz=1.0)
