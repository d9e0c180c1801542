"""What a solver returns, and the stopping rules that the solvers share."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from torch import Tensor

from maid_torch.solvers.rows import Array, Tolerance


class SolveStatus(StrEnum):
    """How a solve ended."""

    CONVERGED = "converged"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration limit"
    NON_FINITE = "non-finite"


@dataclass(frozen=True)
class SolveResult:
    """The outcome of a batched solve.

    Attributes:
        x: The best point of each row, shape ``(B, n)``.
        residual: The norm of the residual measured at ``x``, as float64 on the CPU, shape ``(B,)``.
        status: ``CONVERGED`` only if every row met the tolerance.
        iterations: The number of iterations of the slowest row.
        suspect: Where a row seemed less curved than ``mu``, the direction from ``x`` in which it
            did; zero in other rows. Rounding can look the same, so the caller must confirm it.
        gradient: A minimiser's gradient at ``x``.
        latest: A minimiser's last point. Its energy may be far lower, though its residual is not.
        point: Where the residual and the gradient were measured, if only near ``x``.
    """

    x: Tensor
    residual: Tensor
    status: SolveStatus
    iterations: int
    suspect: Tensor | None = None
    gradient: Tensor | None = None
    latest: Tensor | None = None
    point: Tensor | None = None


CLEARLY_BELOW = 0.99
"""Room for rounding: a number counts as below a limit only under this fraction of it."""

WOLFE_SLOPE = 0.8
"""The most that the slope at a step's end may be, over that at its start, in size.

This is the approximate Wolfe condition of Hager and Zhang. On a quadratic, the energy has fallen
whenever that ratio is below one.
"""

FLAT = 100
"""A curvature within this many rounding errors of a typical one counts as zero."""


@dataclass(frozen=True)
class StallRule:
    """A row has stalled once its best residual has not fallen for a number of iterations.

    Attributes:
        progress: The factor by which the residual must fall.
        patience: The least number of iterations.
        ripples: More are added in proportion to √κ, for the condition number κ. For that long,
            the residual of an accelerated method can rise and fall.
        max_patience: The most.
        patience_at_floor: The number once the residual is down to its rounding error.
        noise_margin: A move of so many rounding errors of x shows nothing.
    """

    progress: float = 0.9
    patience: float = 50
    ripples: float = 4
    max_patience: float = math.inf
    patience_at_floor: float = 6
    noise_margin: float = 8

    def counter(self, residual: Array) -> "StallCounter":
        return StallCounter(self, residual)

    def at_floor(self, residual: Array, noise: Array, move: Array, rounding: Array) -> Array:
        """Mark the rows whose residual or last move is lost in the rounding of x."""
        return (residual <= noise) | (move <= self.noise_margin * rounding)


class StallCounter:
    """Applies a :class:`StallRule` through one solve.

    Attributes:
        reference: Each row's residual when it last made progress.
        idle: Its iterations since then.
    """

    def __init__(self, rule: StallRule, residual: Array) -> None:
        self._rule, self.reference, self.idle = rule, residual, np.zeros(len(residual))

    def update(self, residual: Array, excused: Array | bool = False, count: Tolerance = 1) -> None:
        """Take in an iteration, which counts for so many. ``excused`` rows gained otherwise."""
        fell = residual < self._rule.progress * self.reference
        self.reference = np.where(fell, residual, self.reference)
        self.idle = np.where(fell | excused, 0.0, self.idle + count)

    def stalled(self, at_floor: Array | bool = False, condition: Tolerance = 0.0) -> Array:
        rule = self._rule
        patience = np.minimum(rule.patience + rule.ripples * np.sqrt(condition), rule.max_patience)
        return self.idle >= np.where(at_floor, rule.patience_at_floor, patience)


def outcome(residual: Array, tolerance: Tolerance, still_active: Array) -> SolveStatus:
    """Name the worst way in which a row ended."""
    if not np.isfinite(residual).all():
        return SolveStatus.NON_FINITE
    if (residual <= tolerance).all():
        return SolveStatus.CONVERGED
    return SolveStatus.ITERATION_LIMIT if still_active.any() else SolveStatus.STALLED
