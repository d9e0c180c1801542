"""Minimising the lower level on one chunk, in rising precision."""

from dataclasses import replace

from torch import Tensor

from maid_torch.lower.composite.base import Composite, Solved
from maid_torch.lower.energy import sample_norms
from maid_torch.lower.solution import ANY_ACCURACY, Preconditioning
from maid_torch.runtime.precision import rounding_error
from maid_torch.solvers import SolveResult, SolveStatus

_LONG = 200  # iterations. A solve that was cut off sooner shows nothing of kinks.


def minimise(
    lower: Composite,
    x: Tensor,
    preconditioning: Preconditioning | None,
    mu: float,
    eps: float | Tensor,
    fall_back: bool = True,
    handover: float = 10,
) -> Solved:
    """Solve in the type of ``x``, and then in the widest, until ``eps`` is met.

    A solver returns at once from a point that is good enough. So the second stage usually costs
    one gradient, which is the residual that the certificate rests on.

    Args:
        lower: The chunk. If its evaluator is uncertified, there is no second stage.
        x: The warm start.
        preconditioning: What the chunk's last solve returned.
        mu: The strong convexity constant, or what stands for it.
        eps: The distance to the minimiser, for all rows or for each.
        fall_back: Whether a stall is followed by the composite's slower solver.
        handover: A narrow type ends at this many of its rounding errors, before it can stall.
    """
    certified = not lower.evaluator.uncertified
    if certified and not isinstance(eps, Tensor) and eps >= ANY_ACCURACY:
        return lower.measure(x), preconditioning
    types = lower.precisions(narrow := x.dtype)
    rounding = rounding_error(widest := types[-1])

    def errors(result: SolveResult) -> Tensor:
        return result.residual / mu + rounding * sample_norms(result.x)

    for dtype in types if certified else types[:1]:
        sizes = sample_norms(start := lower.starting_at(x, dtype))
        returning = (lower.rounding_on_return(narrow) * sizes).clamp(max=eps / 2)
        room = eps - rounding * sizes - returning
        least = 0.0 if dtype == widest else handover * rounding_error(dtype)
        tolerance = mu * room.maximum(least * sizes).numpy()
        result, preconditioning = lower.descend(start, preconditioning, mu, tolerance)
        if result.status is SolveStatus.NON_FINITE:
            break
        x = result.x if dtype == narrow else x
    spare = eps - errors(result)
    if (spare < 0).any() and result.status is not SolveStatus.NON_FINITE:
        if not certified and result.status is SolveStatus.CONVERGED:
            result = replace(result, status=SolveStatus.STALLED)  # at the end of its type
        elif certified:
            far = (eps - spare > rounding**0.5 * sample_norms(result.x)).any()  # from rounding
            if far and (result.status is SolveStatus.STALLED or result.iterations >= _LONG):
                lower.check_smooth(result.x)
            if fall_back and (other := lower.fallback(result.x, mu, tolerance)):
                result = replace(other, iterations=other.iterations + result.iterations)
                spare = eps - errors(result)
    return lower.returned(result, x, spare), preconditioning
