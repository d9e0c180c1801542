"""FISTA for strongly convex functions."""

import math

import numpy as np
from torch import Tensor

from maid_torch.solvers.progress import CLEARLY_BELOW, Ledger, Trial
from maid_torch.solvers.result import SolveResult
from maid_torch.solvers.rows import Array, RowMap, Tolerance, dot, every_row, norm, pick, read, send

_RELAXATION = 0.99  # An estimated smoothness constant shrinks by this after each step it survives.
_GROWTH = 1.5, 10.0  # the least and the most that it grows after a step that refutes it


def fista(
    gradient: RowMap,
    x: Tensor,
    *,
    mu: float,
    tolerance: Tolerance,
    floor: float | None = None,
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
        floor: The curvature below which a row stops as a suspect. By default ``mu``.
        lipschitz: The Lipschitz constant of the gradient. Without it, or where it proves too
            small, each row backtracks on its own.
        max_iterations: The most gradients to evaluate after the first.
    """
    ledger = Ledger(x, gradient(x, every_row(x)), mu, floor, tolerance, max_patience=math.inf)
    least = max(lipschitz or 0.0, mu / CLEARLY_BELOW)
    smoothness, t = np.full(len(x), least), np.ones(len(x))
    for _ in range(max_iterations):
        if not len(ledger.rows):
            break
        y, g = ledger.x, ledger.gradient
        onward_t, momentum = _momentum(t, mu / smoothness)
        rate, weight = send(np.stack([1 / smoothness, momentum], 1), x).split(1, 1)
        next_x = y.addcmul(rate, g, value=-1)
        uphill = dot(g, advance := next_x - x) > 0
        point = pick(ledger.active, next_x.addcmul(weight.masked_fill(uphill, 0.0), advance), y)
        point_gradient = gradient(point, ledger.rows)

        step, change = point - y, point_gradient - g
        norms = (norm(v) for v in (point_gradient, change, step, point))
        *numbers, restarted = read(*norms, dot(step, change), dot(step, point_gradient), uphill)
        trial = Trial(*numbers)
        with np.errstate(all="ignore"):
            # Co-coercivity: |change|² ≤ L step·change for any L that is large enough.
            needed, allowed = trial.change**2, smoothness * trial.curvature
            accepted = ledger.active & np.isfinite(needed) & (CLEARLY_BELOW * needed <= allowed)
            x = pick(accepted, next_x, x)
            ledger.update(point, point_gradient, trial, accepted)
            growth = np.nan_to_num(needed / allowed, nan=_GROWTH[1]).clip(*_GROWTH)
        fresh_t = _momentum(np.ones_like(t), mu / smoothness)[0]
        t = np.where(accepted, np.where(restarted, fresh_t, onward_t), np.fmax(t / growth, 1.0))
        factor = np.where(accepted, _RELAXATION, np.where(ledger.active, growth, 1.0))
        smoothness = np.fmax(smoothness * factor, least)
    return ledger.result()


def _momentum(t: Array, ratio: Array) -> tuple[Array, Array]:
    """Return the next ``t`` and the extrapolation weight, for ``ratio`` = μ/L below one."""
    t = np.minimum(t, ratio**-0.5)
    slack = 1 - ratio * t**2
    next_t = (slack + np.sqrt(slack**2 + 4 * t**2)) / 2
    return next_t, (t - 1) / next_t * (1 - ratio * next_t) / (1 - ratio)
