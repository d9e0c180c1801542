"""Newton's method with each row's whole Hessian (Boyd and Vandenberghe, Algorithm 9.5)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.solvers.dense import Factored, factored
from maid_torch.solvers.rows import dot, norm

Function = Callable[[Tensor], Tensor]

_MOST_STEPS = 60
_KEPT = 0.01  # A factor is kept while a step leaves this part of the squared Newton decrement.
_ARMIJO, _SHRINK, _TRIALS = 1e-4, 0.25, 30


class Newton(NamedTuple):
    """Where the method ended. Without a ``factor`` it gave up, and another solver must go on."""

    x: Tensor
    gradient: Tensor
    iterations: int
    factor: Factored | None = None
    fresh: bool = False  # whether the factor is that of the Hessian at x


def newton(
    gradient: Function,
    hessian: Function,
    energy: Function,
    x: Tensor,
    *,
    met: Callable[[Tensor, Tensor, Tensor], Tensor],
    factor: Factored | None = None,
    floor: float = 0.0,
    max_iterations: int = _MOST_STEPS,
) -> Newton:
    """Minimise a strongly convex function in each row of ``x``.

    It gives up where a Hessian is not clearly above ``floor``, and where rounding stops it.

    Args:
        gradient: The gradient of each row's function.
        hessian: Their Hessians, shape ``(B, n, n)``.
        energy: Their values. Only a step that falls short needs them.
        x: The start, shape ``(B, n)``.
        met: Marks the rows that are done, shape ``(B, 1)``, given x, the gradient and the step.
        factor: That of an earlier Hessian.
        floor: The least curvature that is promised.
        max_iterations: The most steps.
    """
    g, step, fresh = gradient(x), None, False
    for iteration in range(min(max_iterations, _MOST_STEPS)):
        if factor is None:
            factor, step, fresh = factored(hessian(x), floor), None, True
            if factor is None:
                break
        step = factor(g) if step is None else step
        if (done := met(x, g, step)).all():
            return Newton(x, g, iteration, factor, fresh)
        step = step.masked_fill(done, 0.0)
        decrement, trial = dot(g, step), x - step
        following = factor(trial_gradient := gradient(trial))
        if floor and (dot(g - trial_gradient, step) < floor * dot(step, step)).any():
            break
        brisk = (dot(trial_gradient, following) <= _KEPT * decrement) | done
        if brisk.all():
            x, g, step, fresh = trial, trial_gradient, following, False
            continue
        if fresh:
            if (brisk | (norm(step) <= torch.finfo(x.dtype).eps ** 0.5 * norm(x))).all():
                break  # So near the minimiser, only rounding can slow a true Newton step.
            # A convex function has fallen wherever it still falls.
            safe = (dot(trial_gradient, step) >= 0) | done
            if (lengths := _backtrack(energy, x, step, decrement, safe)) is None:
                break
            whole = bool((lengths == 1).all())
            x = trial if whole else x - lengths * step
            g = trial_gradient if whole else gradient(x)
        factor = None
    return Newton(x, g, iteration + 1)


def _backtrack(
    energy: Function, x: Tensor, step: Tensor, decrement: Tensor, safe: Tensor
) -> Tensor | None:
    """Return the part of each step that lowers the energy, or ``None`` if some row has none."""
    lengths = torch.ones_like(decrement)
    if safe.all():
        return lengths
    start = energy(x)[:, None]
    start = start + 4 * torch.finfo(x.dtype).eps * start.abs()
    for _ in range(_TRIALS):
        safe = safe | (energy(x - lengths * step)[:, None] <= start - _ARMIJO * lengths * decrement)
        if safe.all():
            return lengths
        lengths = lengths.where(safe, _SHRINK * lengths)
    return None
