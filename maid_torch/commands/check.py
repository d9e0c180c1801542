"""``maid-torch check``."""

import platform
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import torch
from torch import Tensor

from maid_torch.commands import EXIT_FAILED
from maid_torch.commands.shared import parse
from maid_torch.imaging import FieldOfExperts, Reconstruction, TotalVariation, WeaklyConvexRidge
from maid_torch.imaging.noise import white_noise
from maid_torch.imaging.regularizers import Regularizer
from maid_torch.imaging.ridges import compiled
from maid_torch.lower.energy import Energy
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.problem import BilevelProblem
from maid_torch.runtime.precision import full_precision
from maid_torch.training.devices import resolve_device

_SHAPE = 8, 1, 32, 32
_TOLERANCE = 1e-3  # relative. float32 stays far below it; a wrong kernel does not.
_BUDGET = 200
_LOSS_TOLERANCE = 0.02  # Two short runs in different precisions take slightly different paths.
_MODELS: dict[str, Callable[[], Regularizer]] = {
    "tv": TotalVariation,
    "foe": FieldOfExperts,
    "wcrr": lambda: WeaklyConvexRidge(16, 7),
}


@dataclass
class Options:
    """Compare a device's derivatives and a short run with the CPU's float64, and print versions."""

    device: str = "auto"
    """auto, cpu, cuda, cuda:N or mps."""


def run(arguments: Sequence[str]) -> int:
    return check(resolve_device(parse(Options, arguments, "maid-torch check").device))


def check(device: torch.device) -> int:
    names = ("maid-torch", "torch", "numpy")
    print(*(f"{name} {version(name)}" for name in names), sep=", ", end=", ")
    print(f"Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    kind = f"{torch.backends.cpu.get_cpu_capability()}, threads: {torch.get_num_threads()}"
    if device.type == "cuda":
        kind = f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}"
    print(f"Device: {device} ({kind})")
    if device.type == "cpu":
        print(f"Compiled loop: {'in use' if compiled.libraries('Bent', False) else 'not in use'}")
    else:
        print("Compiled loop: not in use, as it is for CPUs")

    clean = 0.5 + 0.01 * white_noise(_SHAPE, 0).cumsum(2).cumsum(3).sin().cumsum(3)
    noisy = clean + 0.1 * white_noise(_SHAPE, 1)
    passed = [_derivatives(name, noisy, clean, device) for name in _MODELS]
    passed.append(_short_run(noisy, clean, device))
    print("All checks passed." if all(passed) else "Some checks FAILED.")
    return 0 if all(passed) else EXIT_FAILED


def _model(name: str, like: Tensor) -> Reconstruction:
    torch.manual_seed(0)
    return Reconstruction(_MODELS[name]()).to(like)


def _derivatives(name: str, x: Tensor, v: Tensor, device: torch.device) -> bool:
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
    passed = all(error <= _TOLERANCE for error in errors)
    print(
        "{:5} errors: gradient {:.0e}, Hessian {:.0e}, mixed {:.0e};".format(name, *errors),
        f"a gradient takes {milliseconds:.2f} ms: {_verdict(passed)}",
    )
    return passed


def _short_run(noisy: Tensor, clean: Tensor, device: torch.device) -> bool:
    """Train on both, and see that the device's interval holds the CPU's loss at its weights."""
    (model, ours), (_, theirs) = (
        _train(noisy.to(dtype).to(where), clean.to(dtype).to(where))
        for where, dtype in ((device, torch.float32), (torch.device("cpu"), torch.float64))
    )
    steps = min(sum(r["step_size"] > 0 for r in o.history) for o in (ours, theirs))
    rounded = noisy.float().double(), clean.float().double()
    exact, last = _problem(model.cpu().double(), *rounded).solve(1e-9).loss, ours.history[-1]
    ends = [optimizer.history[steps - 1]["loss"] for optimizer in (ours, theirs)]
    holds = last["loss_lower"] <= exact <= last["loss_upper"]
    passed = steps > 0 and holds and abs(ends[0] / ends[1] - 1) <= _LOSS_TOLERANCE
    print(
        f"run   loss {ends[0]:.5f} after {steps} steps, against {ends[1]:.5f}; the exact loss is "
        f"{'inside' if holds else 'OUTSIDE'} the interval; {last['seconds']:.1f} s, against "
        f"{theirs.history[-1]['seconds']:.1f} s: {_verdict(passed)}"
    )
    return passed


def _train(noisy: Tensor, clean: Tensor) -> tuple[Reconstruction, MAIDOptimizer]:
    model = _model("foe", noisy)
    problem = _problem(model, noisy, clean)
    optimizer = MAIDOptimizer(model.parameters(), budget=_BUDGET)
    while not optimizer.done:
        optimizer.step(lambda: problem.solve(optimizer.eps))
    return model, optimizer


def _problem(model: Reconstruction, noisy: Tensor, clean: Tensor) -> BilevelProblem:
    def loss(x: Tensor, noisy: Tensor, clean: Tensor) -> Tensor:
        return 0.5 * (x - clean).square().sum((1, 2, 3))

    return BilevelProblem(model, loss, noisy, (noisy, clean), mu=1.0, upper_lipschitz=1.0)


def _verdict(passed: bool) -> str:
    return "ok" if passed else "FAILED"
