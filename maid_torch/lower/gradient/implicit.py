"""A solution with a graph, by the implicit function theorem.

Where the gradient r(x, θ) is zero, dx = −H⁻¹ dr. So x is given to autograd as a function of r,
whose own graph leads to everything that the energy uses.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from maid_torch.lower.evaluation.active_set import lower_chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import Solution
from maid_torch.lower.solving.linear import check_not_flat, solve_hessian
from maid_torch.runtime.autograd import leaves_of
from maid_torch.solvers.rows import norm


def with_graph(evaluator: Evaluator, solution: Solution) -> Tensor:
    """Return the best x of ``solution``, differentiable in all that it depends on."""
    with evaluator.phase("adjoint"), torch.enable_grad():
        parts = [_part(evaluator, solution, span) for span in evaluator.spans()]
        return torch.cat(parts).view(evaluator.samples.shape)


def _part(evaluator: Evaluator, solution: Solution, span: slice) -> Tensor:
    statement, x = evaluator.statement, evaluator.wide(solution.best, span)
    leaf = x.detach().requires_grad_()
    # The backward pass may come when the user's variables have moved on, so it must not call them.
    chunk, residual = lower_chunk(evaluator, span, plain=True).recorded(leaf)
    if all(other is leaf for other in leaves_of(residual)):
        return x
    preconditioning, rounding = (
        solution.after.preconditioning.get(span.start),
        torch.finfo(x.dtype).eps,
    )
    tolerance = max(torch.finfo(statement.samples.dtype).eps, rounding**0.75)

    def solve(rhs: Tensor) -> Tensor:
        rhs = chunk.restricted(x, rhs)
        sizes = norm(rhs).clamp(min=torch.finfo(x.dtype).tiny)
        with evaluator.phase("adjoint"):
            limits = statement.floor(solution.mu), tolerance, statement.max_iterations
            result, _ = solve_hessian(chunk, x, preconditioning, rhs / sizes, None, *limits)
            check_not_flat(chunk, rhs, result)
        if (left := result.residual.max().item()) > tolerance**0.5:
            warnings.warn(
                f"The backward pass of `argmin` fell short ({result.status}, with a relative "
                f"residual of {left:.1e}), so its gradient is inexact.",
                stacklevel=2,
            )
        return sizes * result.x

    attached: Tensor = _Implicit.apply(residual, x, solve)
    return attached


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, x: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return -ctx.solve(gradient), None, None
