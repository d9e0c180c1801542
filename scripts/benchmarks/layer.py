"""`Argmin` beside a dense solve, and a first step with and without the constants."""

import time
import timeit
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.tools import Bench
from maid_torch import Argmin, BilevelProblem, MAIDOptimizer


def _milliseconds(fit: Callable[[], Tensor]) -> float:
    return 50 * min(timeit.repeat(lambda: fit().square().sum().backward(), number=20, repeat=10))


def _ridges(count: int, size: int, target: int) -> None:
    a, b = torch.randn(count, 2 * size, size, requires_grad=True), torch.randn(count, 2 * size)
    layer = Argmin(
        lambda x, a, b: ((a @ x[..., None])[..., 0] - b).square().sum(1) + x.square().sum(1)
    )
    ours = _milliseconds(lambda: layer(torch.zeros(count, size), (a, b)))
    dense = _milliseconds(
        lambda: torch.linalg.solve(a.mT @ a + torch.eye(size), a.mT @ b[..., None])
    )
    print(
        f"{count} ridge fits of {size} unknowns: {ours:.2f} ms, linalg.solve {dense:.2f} ms, "
        f"ratio {ours / dense:.1f} (target {target})"
    )


def _first_step(constants: bool) -> float:
    """Time it for a softmax, whose bias is free unless the constants are given."""
    torch.manual_seed(0)
    a, theta = torch.randn(6000, 200) * torch.logspace(0, -2, 200), torch.tensor(-1.0)
    labels = torch.multinomial((a @ torch.randn(200, 20)).softmax(1), 1)[:, 0]

    def loss(x: dict[str, Tensor], rows: slice) -> Tensor:
        return F.cross_entropy(a[rows] @ x["w"] + x["b"], labels[rows], reduction="sum")

    def lower(x: dict[str, Tensor]) -> Tensor:
        squares = x["w"].square().sum() + constants * x["b"].square().sum()
        return loss(x, slice(4000)) + 0.5 * theta.exp() * squares

    problem = BilevelProblem(
        lower,
        lambda x: loss(x, slice(4000, None)) / 2000,
        {"w": torch.zeros(200, 20), "b": torch.zeros(20)},
        mu=theta.exp if constants else None,
        upper_lipschitz=1.0 if constants else None,
    )
    optimizer, began = MAIDOptimizer([theta.requires_grad_()]), time.perf_counter()
    optimizer.step(lambda: problem.solve(optimizer.eps))
    return time.perf_counter() - began


def layer(bench: Bench) -> None:
    _ridges(1, 4, 8)
    _ridges(16, 32, 5)
    without, given = (min(_first_step(known) for _ in range(3)) for known in (False, True))
    print(f"a first step: {without:.2f} s, with the constants {given:.2f} s (target: twice)")
