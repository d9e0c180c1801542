"""The lower level as a differentiable layer."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from maid_torch.lower import ANY_ACCURACY, unwrap
from maid_torch.lower.energy import AutogradEnergy
from maid_torch.lower.statement import Constant
from maid_torch.problem import BilevelProblem

_NO_LOSS = AutogradEnergy(lambda x, *_: x.new_zeros(len(x)), "upper")
_ROUNDING = "`eps` is below what rounding allows."


def argmin(
    lower: Callable[..., Tensor],
    x0: Any,
    data: Tensor | Sequence[Tensor | Sequence[Any]] = (),
    *,
    eps: float | None = None,
    mu: Constant | None = None,
    l1: Any = None,
    x_bounds: tuple[Any, Any] | None = None,
    convex: bool = True,
    max_iterations: int = 10_000,
    chunk_size: int | None = None,
) -> Any:
    """Return the minimiser of ``lower``, in the layout and the type of ``x0``.

    It has a graph to ``data``, to ``l1`` and to all that ``lower`` closes over, so any loss of it
    can be trained with any optimizer. The backward pass solves a linear system with the Hessian,
    and can be run once: there are no second derivatives. Nothing is proved, and a solve that falls
    short warns.

    Args:
        lower: The energy. It and the other arguments are those of :class:`BilevelProblem`.
        x0: The first guess. The last result is a good one.
        data: What differs between the samples.
        eps: How near each sample must be to its minimiser. By default as near as its type allows.
        mu: The strong convexity constant, which saves the work of estimating the error.
        l1: The weights of an ℓ₁ term.
        x_bounds: ``(low, high)``.
        convex: False to follow the local minimum that ``x0`` is near.
        max_iterations: The most iterations of any one call of an inner solver.
        chunk_size: How many samples to solve at once.
    """
    problem = BilevelProblem(
        lower,
        lower,
        x0,
        data,
        mu=mu,
        upper_lipschitz=0.0,
        l1=l1,
        x_bounds=x_bounds,
        convex=convex,
        max_iterations=max_iterations,
        chunk_size=chunk_size,
    )
    problem.restate(upper=_NO_LOSS)
    level, solution = unwrap(problem.solve(ANY_ACCURACY if eps is None else eps))
    while eps is None and solution.converged and solution.eps > 0:
        # The type's resolution depends on the size of the minimiser, which a rough solve shows.
        wanted = torch.finfo(problem.samples.dtype).eps * solution.size
        if solution.eps <= wanted:
            break
        level, solution = unwrap(problem.solve(wanted or solution.eps / 100))
    if solution.fault:
        raise FloatingPointError(f"`argmin` has no result: {solution.fault}.")
    if not solution.converged and (reason := level.shortfall(solution) or (eps and _ROUNDING)):
        warnings.warn(f"`argmin` fell short of its accuracy. {reason}", stacklevel=2)
    x = level.differentiable(solution) if torch.is_grad_enabled() else solution.best
    return level.statement.to_user_layout(x.to(problem.samples.dtype))
