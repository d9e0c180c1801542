"""Newton's method on faces, for a smooth function plus an ℓ₁ term and bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.rows import Array, RowMap, Tolerance, dot, every_row, norm, pick, read, send
from maid_torch.solvers.stopping import WOLFE_SLOPE, SolveResult, StallRule, outcome

NewtonStep = Callable[[Tensor, Tensor, Tensor], Tensor]
"""``f(x, face, rhs)`` solves inexactly with the Hessian at x, within the masked entries."""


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


@dataclass(frozen=True)
class ActiveSet:
    """An orthant-based Newton method (after Keskar et al., arXiv:1505.04315).

    An iteration frees the entries with the largest subgradients, takes a Newton step with all signs
    held, and stops entries at zero or a bound exactly.

    Attributes:
        least_entering: The free entries may double in an iteration, or grow by this many.
        forcing: The relative residual to which the caller should solve for a Newton step.
        step_shrink: The factor on a step that fails the approximate Wolfe condition.
        trials: The most steps in that search.
        stall: When a row is given up.
    """

    least_entering: int = 10
    forcing: float = 1e-2
    step_shrink: float = 0.3
    trials: int = 40
    stall: StallRule = StallRule(patience=8)

    def __call__(
        self,
        gradient: RowMap,
        newton: NewtonStep,
        term: Separable,
        x: Tensor,
        *,
        tolerance: Tolerance,
        max_iterations: int = 10_000,
    ) -> SolveResult:
        """Minimise a strongly convex function plus ``term`` in each row of ``x``."""
        x = term.project(x)
        g = gradient(x, every_row(x))
        stall = self.stall.counter(residual := read(norm(r := term.subgradient(x, g)))[0])
        active, iterations = np.isfinite(residual) & (residual > tolerance), 0
        while active.any() and iterations < max_iterations:
            iterations += 1
            free = term.free(x)
            direction = self._direction(newton, x, r * send(active[:, None], x), free)
            x, g, moved = self._search(gradient, term, x, g, r, direction, active)
            r = term.subgradient(x, g)
            residual, changes = read(norm(r), (free != term.free(x)).sum(1, keepdim=True).to(x))
            # Rounding alone can move an entry on and off its kink for ever, so that counts a
            # little.
            stall.update(residual, count=np.where(changes > 0, 1 / self.stall.patience, 1))
            stall.reference = np.where(changes > 0, residual, stall.reference)
            active = active & moved & (residual > tolerance) & ~stall.stalled()
        status = outcome(residual, tolerance, active)
        return SolveResult(x, torch.from_numpy(residual), status, iterations, gradient=r)

    def _direction(self, newton: NewtonStep, x: Tensor, r: Tensor, free: Tensor) -> Tensor:
        urges = r.abs().masked_fill(free, 0.0)
        room = free.sum(1, keepdim=True).clamp(min=self.least_entering).clamp(max=x.shape[1])
        entering = (urges > 0) & (urges >= urges.sort(descending=True).values.gather(1, room - 1))
        face = free | entering
        direction = newton(x, face, -r * face)
        direction = direction * (free | (entering & (direction * r < 0)))
        # With no Newton step left, the entry that most wants to move does, by some length.
        return direction.where(
            dot(direction, r) < 0, -r * (r.abs() == r.abs().amax(1, keepdim=True))
        )

    def _search(
        self,
        gradient: RowMap,
        term: Separable,
        x: Tensor,
        g: Tensor,
        r: Tensor,
        direction: Tensor,
        active: Array,
    ) -> tuple[Tensor, Tensor, Array]:
        """Backtrack along the projected path. Return the point, its gradient, and what moved."""
        walls = torch.where(direction > 0, term.high, term.low)
        crosses = (term.weights > 0) & (x * direction < 0) & (x * walls < 0)
        walls = walls.masked_fill(crosses, 0.0)
        arrivals = ((walls - x) / direction).masked_fill(direction == 0, torch.inf)
        first = read(arrivals.amin(1, keepdim=True))[0]
        lengths, searching, start = np.ones(len(x)), active, (x, g)
        for _ in range(self.trials):
            length = send(lengths[:, None], x)
            point = torch.where(arrivals <= length, walls, start[0].addcmul(length, direction))
            point = term.project(point)
            point_gradient, step = gradient(point, searching.nonzero()[0]), point - start[0]
            slope, curvature = read(dot(r, step), dot(point_gradient - start[1], step))
            accepted = searching & (slope < 0) & (curvature <= -(1 + WOLFE_SLOPE) * slope)
            x, g = pick(accepted, point, x), pick(accepted, point_gradient, g)
            searching = searching & ~accepted & ((slope != 0) | (lengths > first))
            if not searching.any():
                break
            lengths = np.where(
                lengths > first,
                np.fmax(self.step_shrink * lengths, first),
                self.step_shrink * lengths,
            )
        return x, g, read((x != start[0]).any(1, keepdim=True))[0] > 0


active_set = ActiveSet()
