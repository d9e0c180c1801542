"""Newton's method on faces, for a smooth function plus an ℓ₁ term and bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.progress import GAIN, OVERSHOOT, outcome
from maid_torch.solvers.result import SolveResult
from maid_torch.solvers.rows import Array, RowMap, Tolerance, dot, every_row, norm, pick, read, send

Newton = Callable[[Tensor, Tensor, Tensor, Tensor | None], Tensor]
"""``f(x, face, rhs, guess)`` roughly solves with the Hessian at x, within the masked entries."""

_LEAST_ENTERING = 10  # A face may double in an iteration, or grow by this many entries.
_CORRECTIONS = 2
_SHRINK, _TRIALS = 0.3, 40
_PATIENCE = 8


@dataclass(frozen=True, eq=False)
class Separable:
    """``Σ weights·|x|`` within ``low ≤ x ≤ high``. Each tensor broadcasts against the rows."""

    weights: Tensor
    low: Tensor
    high: Tensor

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)

    def free(self, x: Tensor) -> Tensor:
        """Mark the entries at which the term is smooth."""
        return ((x != 0) | (self.weights == 0)) & (self.low < x) & (x < self.high)

    def subgradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return the shortest subgradient of the term plus a function with this ``gradient``."""
        left = torch.where(x > 0, self.weights, -self.weights).masked_fill(
            x <= self.low, -torch.inf
        )
        right = torch.where(x < 0, -self.weights, self.weights).masked_fill(
            x >= self.high, torch.inf
        )
        return (gradient + left).clamp(min=0) + (gradient + right).clamp(max=0)


def active_set(
    gradient: RowMap,
    newton: Newton,
    term: Separable,
    x: Tensor,
    *,
    tolerance: Tolerance,
    max_iterations: int = 10_000,
) -> SolveResult:
    """Minimise a strongly convex function plus ``term`` in each row of ``x``.

    An iteration frees the entries that most want to move, takes a Newton step with all signs held,
    and stops entries at zero or a bound exactly (after Keskar et al., arXiv:1505.04315).
    """
    x = term.project(x)
    g = gradient(x, every_row(x))
    residual = mark = read(norm(r := term.subgradient(x, g)))[0]
    active, idle, iterations = np.isfinite(residual) & (residual > tolerance), np.zeros(len(x)), 0
    while active.any() and iterations < max_iterations:
        iterations += 1
        free = term.free(x)
        direction = _direction(newton, x, r * send(active[:, None], x), free)
        x, g, moved = _search(gradient, term, x, g, r, direction, active)
        r = term.subgradient(x, g)
        residual, changes = read(norm(r), (free != term.free(x)).sum(1, keepdim=True).to(x))
        gained = residual < GAIN * mark
        mark = np.where(gained | (changes > 0), residual, mark)
        # Rounding alone can move an entry on and off its kink for ever, so that counts for less.
        idle = np.where(gained, 0, idle + np.where(changes > 0, 1 / _PATIENCE, 1))
        active = active & moved & (residual > tolerance) & (idle < _PATIENCE)
    status = outcome(residual, tolerance, active)
    return SolveResult(x, torch.from_numpy(residual), status, iterations, gradient=r)


def _direction(newton: Newton, x: Tensor, r: Tensor, free: Tensor) -> Tensor:
    urges = r.abs().masked_fill(free, 0.0)
    room = free.sum(1, keepdim=True).clamp(min=_LEAST_ENTERING).clamp(max=x.shape[1])
    entering = (urges > 0) & (urges >= urges.sort(descending=True).values.gather(1, room - 1))
    direction = None
    for _ in range(1 + _CORRECTIONS):
        face = free | entering
        direction = newton(x, face, -r * face, None if direction is None else direction * face)
        if not (backwards := entering & (direction * r >= 0)).any():
            break
        entering = entering & ~backwards
    assert direction is not None
    direction = direction * (free | entering)
    # With no Newton step left, the entry that most wants to move does, by some length.
    return direction.where(dot(direction, r) < 0, -r * (r.abs() == r.abs().amax(1, keepdim=True)))


def _search(
    gradient: RowMap,
    term: Separable,
    x: Tensor,
    g: Tensor,
    r: Tensor,
    direction: Tensor,
    active: Array,
) -> tuple[Tensor, Tensor, Array]:
    """Backtrack along the path on which entries stop at their kinks. Return which rows moved."""
    walls = torch.where(direction > 0, term.high, term.low)
    crosses = (term.weights > 0) & (x * direction < 0) & (x * walls < 0)
    walls = walls.masked_fill(crosses, 0.0)
    arrivals = ((walls - x) / direction).masked_fill(direction == 0, torch.inf)
    first = read(arrivals.amin(1, keepdim=True))[0]
    lengths, searching, start = np.ones(len(x)), active, (x, g)
    for _ in range(_TRIALS):
        length = send(lengths[:, None], x)
        point = torch.where(arrivals <= length, walls, start[0].addcmul(length, direction))
        point = term.project(point)
        point_gradient, step = gradient(point, searching.nonzero()[0]), point - start[0]
        slope, curvature = read(dot(r, step), dot(point_gradient - start[1], step))
        accepted = searching & (slope < 0) & (curvature <= -(1 + OVERSHOOT) * slope)
        x, g = pick(accepted, point, x), pick(accepted, point_gradient, g)
        searching = searching & ~accepted & ((slope != 0) | (lengths > first))
        if not searching.any():
            break
        lengths = np.where(lengths > first, np.fmax(_SHRINK * lengths, first), _SHRINK * lengths)
    return x, g, read((x != start[0]).any(1, keepdim=True))[0] > 0
