"""The stopping rules that the minimisers share."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.result import SolveResult, SolveStatus
from maid_torch.solvers.rows import Array, Tolerance, dot, norm, pick, read

CLEARLY_BELOW = 0.99
"""Room for rounding: a number counts as below a limit only under this fraction of it."""

OVERSHOOT = 0.8
"""The most that the slope at a step's end may be, over that at its start, in size.

On a quadratic, the energy has fallen whenever that ratio is below one.
"""

GAIN = 0.9  # A residual counts as progress once it is below this fraction of the last such one.
FLAT = 100
"""A curvature within this many roundings of a typical one is none."""

_FADING = 0.9  # The largest curvature seen is forgotten at this rate.
_NOISE_MARGIN = 8
_PATIENCE_AT_FLOOR = 6
_WINDOW = 50  # The least patience above the floor, and the iterations between looks at the energy.
_RIPPLES = 4  # An accelerated method's residual can ripple for this many times √κ iterations.
_AGREEMENT = 0.25


def outcome(residual: Array, tolerance: Tolerance, still_active: Array) -> SolveStatus:
    """Name the worst way in which a row ended."""
    if not np.isfinite(residual).all():
        return SolveStatus.NON_FINITE
    if (residual <= tolerance).all():
        return SolveStatus.CONVERGED
    return SolveStatus.ITERATION_LIMIT if still_active.any() else SolveStatus.STALLED


class Trial(NamedTuple):
    """What a step s to a trial point showed, over which the gradient changed by y."""

    residual: Array  # the norm of the gradient there
    change: Array  # ‖y‖
    length: Array  # ‖s‖
    size: Array  # the norm of the point
    curvature: Array  # s·y
    slope: Array  # s times the gradient there


class Ledger:
    """Keeps each row's latest and best point, and retires rows that have converged or stalled.

    Attributes:
        x: The latest point that was accepted.
        gradient: The gradient there.
        active: Which rows are still at work.
        rows: The same as an index.
    """

    def __init__(
        self,
        x: Tensor,
        gradient: Tensor,
        mu: float,
        floor: float | None,
        tolerance: Tolerance,
        max_patience: float,
    ) -> None:
        self._mu, self._tolerance, self._max_patience = mu, tolerance, max_patience
        self._floor = CLEARLY_BELOW * (mu if floor is None else floor)
        self._rounding = torch.finfo(x.dtype).eps
        self.x, self.gradient = self._best = self._anchor = x, gradient
        self._residual = self._mark = read(norm(gradient))[0]
        self._idle, self._fallen = np.zeros((2, len(x)))
        self._stiffness = np.full(len(x), mu)
        self._suspect: Tensor | None = None
        self._iterations = 0
        self.active = np.isfinite(self._residual) & (self._residual > tolerance)
        self.rows = self.active.nonzero()[0]

    def update(
        self, x: Tensor, gradient: Tensor, trial: Trial, accepted: Array, lower: Array | None = None
    ) -> None:
        """Take in a trial point, and move to it in the ``accepted`` rows.

        In the rows where the energy is known to be ``lower``, it is the best whatever its residual.
        """
        self._iterations += 1
        stiffness = np.fmax(_FADING * self._stiffness, self._mu)
        seen = np.where(accepted & (trial.length > 0), trial.change / trial.length, 0.0)
        self._stiffness = np.fmax(stiffness, seen)
        # Rounding x alone moves the gradient by about this much.
        noise = self._rounding * self._stiffness * trial.size

        least = trial.length * (self._floor * trial.length - _NOISE_MARGIN * noise)
        flat = self.active & (trial.curvature < least) & np.isfinite(trial.residual)
        if flat.any():
            others = torch.zeros_like(x) if self._suspect is None else self._suspect
            self._suspect = pick(flat, self.x - x, others)
        if lower is not None:
            self._residual, self._mark = (
                np.where(lower, np.inf, v) for v in (self._residual, self._mark)
            )
        # A flat row keeps its trial point, so that the suspect segment starts at the result.
        self._keep(flat | (self.active & (trial.residual < self._residual)), x, gradient, trial)

        if (moved := accepted | ~self.active).any():
            self.x, self.gradient = pick(moved, x, self.x), pick(moved, gradient, self.gradient)
        self._fallen += np.where(accepted, trial.curvature / 2 - trial.slope, 0.0)
        self.active = (
            self.active & ~flat & (self._residual > self._tolerance) & self._gains(noise, trial)
        )
        self.rows = self.active.nonzero()[0]

    def _keep(self, better: Array, x: Tensor, gradient: Tensor, trial: Trial) -> None:
        self._best = pick(better, x, self._best[0]), pick(better, gradient, self._best[1])
        self._residual = np.where(better, trial.residual, self._residual)

    def _gains(self, noise: Array, trial: Trial) -> Array:
        """Mark the rows whose residual or energy has fallen lately."""
        gained = self._residual < GAIN * self._mark
        self._mark = np.where(gained, self._residual, self._mark)
        if self._iterations % _WINDOW == 0:
            gained |= self._energy_fell()
        self._idle = np.where(gained, 0.0, self._idle + 1)
        if self._idle[self.active].max(initial=0) < _PATIENCE_AT_FLOOR:
            return self.active
        patience = _WINDOW + _RIPPLES * np.sqrt(self._stiffness / self._mu)
        patience = np.minimum(patience, self._max_patience)
        unmoved = trial.length <= _NOISE_MARGIN * self._rounding * trial.size
        return self._idle < np.where(
            unmoved | (self._residual <= noise), _PATIENCE_AT_FLOOR, patience
        )

    def _energy_fell(self) -> Array:
        """In a narrow valley the energy falls long before the residual does.

        Its fall is taken from the gradients, step by step and from the window's two ends. Where
        those are only rounding noise, or jump at a kink, the two disagree.
        """
        (x, gradient), stepwise = self._anchor, self._fallen
        direct = read(dot(gradient + self.gradient, x - self.x))[0] / 2
        self._anchor, self._fallen = (self.x, self.gradient), np.zeros_like(stepwise)
        fell: Array = np.abs(direct - stepwise) < _AGREEMENT * direct
        return fell

    def result(self) -> SolveResult:
        (x, gradient), residual = self._best, torch.from_numpy(self._residual)
        status = outcome(self._residual, self._tolerance, self.active)
        return SolveResult(x, residual, status, self._iterations, self._suspect, gradient, self.x)
