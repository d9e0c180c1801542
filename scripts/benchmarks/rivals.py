"""What a user would otherwise write: Adam on implicit gradients, or on an unrolled solver.

Both train the same model from the same start, with autograd's derivatives. Their
parameters are scored off the clock, by the exact loss.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call

from benchmarks.tools import Bench, report, samples, train
from maid_torch import BilevelProblem
from maid_torch.imaging.cosine import power_spectra

GOAL = 7.60
RATES = (0.01, 0.03, 0.1)
ACCURACY = 0.02  # of the implicit method's lower solves; its adjoint's is the same, relative
UNROLLED_STEPS = 20
TARGET = 10  # Each run gets this many times our own time.

Solver = Callable[[Any, Tensor, Tensor], Tensor]


def implicit(model: Any, noisy: Tensor, start: Tensor) -> Tensor:
    """Solve by warm-started L-BFGS, and let torchopt differentiate the optimality condition."""
    import torchopt

    names, weights = zip(*model.named_parameters(), strict=True)

    def optimality(x: Tensor, weights: tuple[Tensor, ...]) -> Tensor:
        named = dict(zip(names, weights, strict=True))
        gradient: Tensor = torch.func.grad(
            lambda x: functional_call(model, named, (x, noisy)).sum()
        )(x)
        return gradient

    def solve(x: Tensor, weights: tuple[Tensor, ...]) -> Tensor:
        problem = BilevelProblem(
            model,
            lambda x, y: x.new_zeros(len(x)),
            x,
            noisy,
            mu=1.0,
            upper_lipschitz=0.0,
            closed_form=False,
            use_float64=False,
        )
        return problem.solve(ACCURACY).x

    adjoint = torchopt.linear_solve.solve_cg(rtol=ACCURACY, maxiter=100)
    x: Any = torchopt.diff.implicit.custom_root(optimality, 1, solve=adjoint)(solve)(start, weights)
    return x


def unrolled(model: Any, noisy: Tensor, start: Tensor) -> Tensor:
    """Take Nesterov steps from the last solution, and keep the graph through them."""
    with torch.no_grad():
        kernels, gains, _ = model.regularizer.ridges().spelt_out
        smoothness = 1 + power_spectra(kernels, 32, 32)(gains[None]).max().item()
    momentum = (math.sqrt(smoothness) - 1) / (math.sqrt(smoothness) + 1)
    x = y = start.clone().requires_grad_()
    for _ in range(UNROLLED_STEPS):
        (gradient,) = torch.autograd.grad(model(y, noisy).sum(), y, create_graph=True)
        x, last = y - gradient / smoothness, x
        y = x + momentum * (x - last)
    return x


def adam(
    bench: Bench, solver: Solver, batch: int, rate: float, limit: float
) -> tuple[float, float]:
    """Train until an epoch ends at the goal or past ``limit`` seconds. Return the loss and time."""
    task = bench.task("foe")
    noisy, clean = samples(task)
    optimizer, starts = torch.optim.Adam(task.model.parameters(), rate), noisy.clone()
    solver(task.model, noisy[:1], starts[:1]).sum().backward()  # Imports happen off the clock.
    loss, seconds = math.inf, 0.0
    while loss > GOAL and seconds < limit:
        began = bench.clock()
        for rows in torch.randperm(len(noisy)).split(batch):
            x = solver(task.model, noisy[rows], starts[rows])
            optimizer.zero_grad()
            (0.5 * (x - clean[rows]).square().sum() / len(rows)).backward()
            optimizer.step()
            starts[rows] = x.detach()
        seconds += bench.clock() - began
        loss = min(loss, task.problem.solve(1e-3).loss)
    return loss, seconds


def compare(bench: Bench) -> None:
    ours = train(bench.task("foe"), 3000, GOAL).history[-1]["seconds"]
    report(f"MAID, time to loss {GOAL:.2f}, with compiling", ours, "s")
    best = math.inf
    for solver, batch in ((implicit, 5), (implicit, 25), (unrolled, 5)):
        for rate in RATES:
            loss, seconds = adam(bench, solver, batch, rate, TARGET * ours)
            name = f"Adam, {solver.__name__}, batch {batch}, rate {rate}"
            report(f"{name}: loss after {seconds:.0f} s", loss)
            best = min(best, seconds) if loss <= GOAL else best
    report(f"The best Adam's time to {GOAL:.2f} over ours", best / ours, "×", least=TARGET)
