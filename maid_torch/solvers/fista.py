"""FISTA for strongly convex functions."""

import math

import torch
from torch import Tensor

from maid_torch.solvers.progress import Progress
from maid_torch.solvers.result import SolveResult
from maid_torch.solvers.rows import RowMap, dot, every_row

_RELAXATION = 0.99  # An estimated smoothness constant shrinks by this after each step it survives.


def fista(
    gradient: RowMap,
    x: Tensor,
    *,
    mu: float,
    tolerance: float,
    lipschitz: float | None = None,
    max_iterations: int = 50_000,
) -> SolveResult:
    """Minimise a ``mu``-strongly convex function in each row of ``x``.

    The momentum is that of Chambolle and Pock (2016), dropped whenever it points uphill. The
    residual is read at the extrapolated point, so that an iteration costs one gradient.

    Args:
        gradient: The gradient of each row's function.
        x: The start, shape ``(B, n)``.
        mu: The strong convexity constant.
        tolerance: The norm of the gradient at which a row stops.
        lipschitz: The Lipschitz constant of the gradient. Without it, or where it proves too
            small, each row backtracks on its own.
        max_iterations: The most gradients to evaluate after the first.
    """
    y, g = x, gradient(x, every_row(x))
    progress = Progress(y, g, mu, tolerance, max_patience=math.inf)
    least = max(lipschitz or 0.0, 1.01 * mu)
    smoothness = x.new_full((len(x), 1), least)
    t = torch.ones_like(smoothness)
    for _ in range(max_iterations):
        if not len(progress.rows):
            break
        next_x = y - g / smoothness
        t = torch.where(dot(g, next_x - x) > 0, 1.0, t)
        next_t, momentum = _momentum(t, mu / smoothness)
        trial = torch.where(progress.active, next_x + momentum * (next_x - x), y)
        trial_g = gradient(trial, progress.rows)

        # Co-coercivity: |change|² ≤ L step·change for any L that is large enough.
        step, change = trial - y, trial_g - g
        needed, curvature = dot(change, change), dot(step, change)
        accepted = progress.active & needed.isfinite() & (needed <= 1.01 * smoothness * curvature)
        progress.update(trial, trial_g, step, change, curvature, accepted)

        growth = (needed / (smoothness * curvature)).nan_to_num(10.0).clamp(1.5, 10.0)
        smoothness = (smoothness * torch.where(accepted, _RELAXATION, growth)).clamp(min=least)
        t = torch.where(accepted, next_t, (t / growth).clamp(min=1.0))
        x, y, g = progress.choose((next_x, trial, trial_g), (x, y, g))
    return progress.result()


def _momentum(t: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
    """Return the next ``t`` and the extrapolation weight, for ``ratio`` = μ/L below one."""
    t = torch.minimum(t, ratio.rsqrt())
    slack = 1 - ratio * t.square()
    next_t = (slack + (slack.square() + 4 * t.square()).sqrt()) / 2
    return next_t, (t - 1) / next_t * (1 - ratio * next_t) / (1 - ratio)
