"""A solution with a graph, by the implicit function theorem.

Where the gradient r(x, θ) is zero, dx = −H⁻¹ dr. So x is given to autograd as a function of r,
whose own graph leads to everything that the energy uses. That makes first derivatives right. One
more step x − H⁻¹ r(x, θ), with H held and r taken at that x, makes second derivatives right too.
The backward pass may come when the user's variables have moved on, so it never calls their code.
"""

from typing import Any

import torch
from torch import Tensor

from maid_torch.lower.composite import Composite, composite
from maid_torch.lower.composite.linear import check_not_flat, solve_adjoint
from maid_torch.lower.energy import differentiate
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import Preconditioning, Solution
from maid_torch.runtime.autograd import leaves_of, with_backward
from maid_torch.solvers import SolveResult
from maid_torch.solvers.rows import Operator, every_row, norm

_ROUNDINGS = 10
_REFUSALS = {
    1: "`argmin` has no second derivatives with a nonsmooth term or with `iterations`.",
    2: "`argmin` has first and second derivatives, but no third.",
}


def with_graph(evaluator: Evaluator, solution: Solution) -> Tensor:
    """Return the best x of ``solution``, differentiable in all that it depends on."""
    with evaluator.phase("adjoint"), torch.enable_grad():
        parts = [
            chunk_with_graph(
                composite(evaluator, span, plain=True),
                evaluator.wide(solution.best, span),
                solution.after.preconditioning.get(span.start),
                solution.mu,
            )
            for span in evaluator.spans()
        ]
        return torch.cat(parts).view(evaluator.samples.shape)


def chunk_with_graph(
    live: Composite, x: Tensor, preconditioning: Preconditioning | None, mu: float
) -> Tensor:
    """The same for the minimisers ``x`` of one chunk."""
    evaluator, spec, leaf = live.evaluator, live.evaluator.spec, x.detach().requires_grad_()
    chunk, residual = live.recorded(leaf)
    rounding = torch.finfo(x.dtype).eps
    tolerance = max(torch.finfo(spec.samples.dtype).eps, rounding**0.75)
    limits = spec.floor(mu), tolerance, spec.max_iterations

    def solve(rhs: Tensor) -> Tensor:
        # An overflow is for a gradient scaler to see, and not for the solver.
        finite = rhs.isfinite().all(1, keepdim=True)
        rhs = rhs.where(finite, 0.0)
        with evaluator.phase("adjoint"):
            sizes = norm(chunk.restricted(x, rhs)).clamp(min=torch.finfo(x.dtype).tiny ** 0.5)
            result, _ = solve_adjoint(chunk, x, preconditioning, rhs / sizes, None, *limits)
            check_not_flat(chunk, x, rhs, result)
            _check_reached(chunk, x, result, tolerance**0.5)
            found = chunk.multiplier(x, rhs, sizes * result.x)
        return found.where(finite, torch.nan)

    return attached(live, x, leaf, residual, solve, live.derivatives)


def _check_reached(chunk: Composite, x: Tensor, result: SolveResult, tolerance: float) -> None:
    """Raise unless the relative residual is small, or no more than the rounding of H q."""
    if result.residual.max() <= tolerance:
        return
    # Rounding changes each entry of q by a part of itself, with a sign that is as good as random.
    signs = torch.arange(x.shape[1], device=x.device).square().to(x).sin().sign()
    moved = 0 * x if chunk.has_multipliers else chunk.operator(x)(signs * result.x, every_row(x))
    rounding = torch.finfo(x.dtype).eps * norm(moved)
    excess = result.residual.flatten() / (_ROUNDINGS * rounding.flatten()).clamp(min=tolerance)
    if excess.max() > 1:
        worst = int(excess.argmax())
        raise RuntimeError(
            f"The backward pass of `argmin` fell short in sample {chunk.sample(worst)} "
            f"({result.status}, with a relative residual of {result.residual[worst].item():.1e}), "
            "so it has no gradient. Raise `max_iterations`, or bring the entries of x to similar "
            "scales."
        )


def attached(
    chunk: Composite, x: Tensor, leaf: Tensor, residual: Tensor, solve: Operator, derivatives: int
) -> Tensor:
    """Return ``x`` with a graph, given the ``residual`` at its copy ``leaf``, and H⁻¹.

    It can be differentiated ``derivatives`` times.
    """
    if all(other is leaf for other in leaves_of(residual)):
        return x

    def inverse(v: Tensor, order: int = 1) -> Tensor:
        if not torch.is_grad_enabled():
            return solve(v)
        found = with_backward(v, solve, lambda w: inverse(w, order + 1))
        if order >= derivatives:
            return found + _Refusal.apply(residual, _REFUSALS[derivatives])
        return found

    first: Tensor = _Implicit.apply(residual, x, inverse)
    if derivatives < 2:
        return first
    again = differentiate(chunk.values(first).sum(), first, create_graph=True)
    second: Tensor = _Step.apply(again, first, inverse)
    return second


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, x: Tensor, inverse: Operator) -> Tensor:
        ctx.inverse = inverse
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        return -ctx.inverse(gradient), None, None


class _Step(_Implicit):
    """The step has no first derivative, so a pass that is not recorded goes straight by."""

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        return -ctx.inverse(gradient) if torch.is_grad_enabled() else None, gradient, None


class _Refusal(torch.autograd.Function):
    """A zero on the way to all that the energy uses. Autograd would skip one that led nowhere."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, message: str) -> Tensor:
        ctx.message = message
        return residual.new_zeros(())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        raise RuntimeError(ctx.message)
