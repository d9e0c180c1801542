"""Nonsmooth terms: the solver beside FISTA, and group weights beside a grid."""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.tools import Bench
from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.terms import L1, Affine, GroupL2, NuclearNorm, Simplex, Term

_MU = 0.01
_TERMS: dict[str, tuple[Callable[[], Term], tuple[int, ...]]] = {
    "ℓ₁ and groups": (lambda: L1(0.01) + GroupL2(0.02, torch.arange(120) // 6), (120,)),
    "simplex": (Simplex, (120,)),
    "nuclear norm": (lambda: NuclearNorm(0.1), (12, 10)),
    "equalities": (lambda: Affine(torch.randn(10, 120).double(), torch.randn(10).double()), (120,)),
}


def _fista(a: Tensor, b: Tensor, term: Term, shape: tuple[int, ...], eps: float) -> int:
    """Return FISTA's gradients. It is given both constants, restarts, and a free certificate."""
    hessian = a.T @ a + _MU * torch.eye(120).double()
    step = 1 / torch.linalg.eigvalsh(hessian)[-1]
    momentum = (1 - math.sqrt(_MU * step)) / (1 + math.sqrt(_MU * step))
    x = y = torch.zeros(120).double()
    for work in range(1, 100_000):
        v = y - step * (hessian @ y - a.T @ b)
        last, x = x, term.prox(v.view(1, *shape), step).flatten()
        if (hessian @ (x - y) + (y - x) / step).norm() <= _MU * eps:
            return work
        y = x if (y - x) @ (x - last) > 0 else x + momentum * (x - last)
    raise RuntimeError("FISTA did not converge.")


def _work(name: str, seed: int, eps: float) -> tuple[float, int]:
    torch.manual_seed(seed)
    (make, shape), a = _TERMS[name], torch.randn(80, 120).double() * torch.logspace(0, -1, 120) / 3
    b, term = a @ (torch.randn(120) * (torch.rand(120) < 0.3)).double(), make()
    problem = BilevelProblem(
        lambda x: 0.5 * ((a @ x.flatten() - b).square().sum() + _MU * x.square().sum()),
        lambda x: x.square().sum(),
        torch.zeros(shape).double(),
        mu=_MU,
        upper_lipschitz=2,
        nonsmooth=term,
    )
    if not problem.solve(eps).converged:
        raise RuntimeError(f"The solve with {name} did not converge.")
    return problem.work, _fista(a, b, term, shape, eps)


def solver(bench: Bench) -> None:
    for name in _TERMS:
        for eps, target in ((1.0, 1), (1e-2, 1), (1e-9, 0.5)):
            ours, theirs = map(
                sum, zip(*(_work(name, seed, eps) for seed in range(5)), strict=True)
            )
            print(
                f"{name}, to {eps:g}: work {ours / 5:.0f}, FISTA {theirs / 5:.0f}, "
                f"ratio {ours / theirs:.2f} (target {target})"
            )


def group_weights(bench: Bench) -> None:
    for seed in range(3):
        _group_weights(seed)


def _group_weights(seed: int) -> None:
    """20 groups of 25 features, of which four matter, with 300 rows to fit and 300 to validate."""
    torch.manual_seed(seed)
    groups, a = torch.arange(500) // 25, torch.randn(2600, 500).double()
    b = a @ (0.3 * torch.randn(500) * (groups < 4)).double() + torch.randn(2600)
    fit, valid, test = slice(300), slice(300, 600), slice(600, None)

    def loss(x: Tensor, rows: slice) -> Tensor:
        return (a[rows] @ x - b[rows]).square().mean()

    theta = torch.full((20,), -1.0, dtype=torch.float64, requires_grad=True)

    def build() -> BilevelProblem:
        return BilevelProblem(
            lambda x: loss(x, fit) + 0.5 * _MU * x.square().sum(),
            lambda x: loss(x, valid),
            torch.zeros(500).double(),
            mu=_MU,
            upper_lipschitz=2 * torch.linalg.matrix_norm(a[valid], 2) ** 2 / 300,
            nonsmooth=GroupL2(lambda: theta.exp(), groups),
        )

    began, problem, optimizer = time.perf_counter(), build(), MAIDOptimizer([theta], budget=3000)
    while not optimizer.done:
        optimizer.step(lambda: problem.solve(optimizer.eps))
    ours, seconds = loss(problem.solve(1e-2).x, test), time.perf_counter() - began
    began, problem, fits = time.perf_counter(), build(), []
    for value in torch.linspace(1, -4, 20):
        theta.data.fill_(value)
        fits.append(problem.solve(1e-2))
    grid = loss(min(fits, key=lambda solution: solution.loss).x, test)
    print(
        f"seed {seed}: 20 weights, test loss {ours:.3f} in {seconds:.1f} s; a grid of 20 for one "
        f"weight, {grid:.3f} in {time.perf_counter() - began:.1f} s"
    )
