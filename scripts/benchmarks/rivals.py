"""What a user would otherwise write: Adam on implicit gradients, or on an unrolled solver.

Both train the same model from the same start, on minibatches, with autograd's derivatives. Their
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
from maid_torch.imaging.cosine import power_spectrum

GOAL = 7.60
RATES = (0.01, 0.03, 0.1)
BATCH = 5
ACCURACY = 0.02  # of the implicit method's lower solves; its adjoint's is the same, relative
UNROLLED_STEPS = 20
PATIENCE = 10  # The best rate of each method gets this many times our own time.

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
        kernels, gains = model.regularizer.ridges()
        smoothness = 1 + power_spectrum(kernels, gains[None], 32, 32).max().item()
    momentum = (math.sqrt(smoothness) - 1) / (math.sqrt(smoothness) + 1)
    x = y = start.clone().requires_grad_()
    for _ in range(UNROLLED_STEPS):
        (gradient,) = torch.autograd.grad(model(y, noisy).sum(), y, create_graph=True)
        x, last = y - gradient / smoothness, x
        y = x + momentum * (x - last)
    return x


class Rival:
    """One run of Adam, which can be continued."""

    def __init__(self, bench: Bench, solver: Solver, rate: float) -> None:
        self.bench, self.solver, self.rate = bench, solver, rate
        self.task = bench.task("foe")
        self.adam = torch.optim.Adam(self.task.model.parameters(), rate)
        self.starts = samples(self.task)[0].clone()
        self.seconds, self.loss = 0.0, math.inf

    def advance(self, until: float) -> None:
        noisy, clean = samples(self.task)
        while self.seconds < until:
            for batch in torch.randperm(len(noisy)).split(BATCH):
                began = self.bench.clock()
                x = self.solver(self.task.model, noisy[batch], self.starts[batch])
                self.adam.zero_grad()
                (0.5 * (x - clean[batch]).square().sum() / len(batch)).backward()
                self.adam.step()
                self.starts[batch] = x.detach()
                self.seconds += self.bench.clock() - began
        self.loss = min(self.loss, self.task.problem.solve(1e-3).loss)


def compare(bench: Bench) -> None:
    ours = train(bench.task("foe"), 3000, GOAL).history[-1]["seconds"]
    report(f"MAID, time to loss {GOAL:.2f}", ours, "s")
    for solver in (implicit, unrolled):
        rivals = [Rival(bench, solver, rate) for rate in RATES]
        for rival in rivals:
            rival.advance(ours)
            report(
                f"Adam, {solver.__name__}, rate {rival.rate}: loss after {rival.seconds:.0f} s",
                rival.loss,
            )
        best = min(rivals, key=lambda rival: rival.loss)
        while best.loss > GOAL and best.seconds < PATIENCE * ours:
            best.advance(best.seconds + ours / 2)
        name = f"Adam, {solver.__name__}, rate {best.rate}"
        report(f"{name}: best loss in {best.seconds:.0f} s", best.loss)
        bound = "" if best.loss <= GOAL else ", more than"
        report(f"{name}: time to {GOAL:.2f} over ours{bound}", best.seconds / ours, "×", least=10)
