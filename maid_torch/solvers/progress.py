"""The stopping rules that the minimisers share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from maid_torch.solvers.result import SolveResult, SolveStatus
from maid_torch.solvers.rows import indices, norm

CURVATURE_MARGIN = 0.99
"""Curvature counts as too low only below this fraction of ``mu``."""

_GAIN = 0.9  # A residual counts as progress once it is below this fraction of the last such one.
_PATIENCE_AT_FLOOR = 6


def outcome(residual: Tensor, tolerance: float, still_active: Tensor) -> SolveStatus:
    """Name the worst way in which a row ended."""
    flags = torch.stack(
        [residual.isfinite().all(), (residual <= tolerance).all(), still_active.any()]
    )
    finite, converged, unfinished = flags.tolist()
    if not finite:
        return SolveStatus.NON_FINITE
    if converged:
        return SolveStatus.CONVERGED
    return SolveStatus.ITERATION_LIMIT if unfinished else SolveStatus.STALLED


class Progress:
    """Keeps each row's best point, and retires rows that have converged or stalled.

    Attributes:
        active: Which rows are still at work.
        rows: The same as a CPU index.
    """

    def __init__(
        self, x: Tensor, gradient: Tensor, mu: float, tolerance: float, max_patience: float
    ) -> None:
        self._mu = mu
        self._tolerance = tolerance
        self._max_patience = max_patience
        self._best = x
        self._residual = self._mark = norm(gradient)
        self._idle = torch.zeros_like(self._residual)
        self._stiffness = torch.full_like(self._residual, mu)
        self._suspect: Tensor | None = None
        self._iterations = 0
        self.active = self._residual.isfinite() & (self._residual > tolerance)
        self.rows = indices(self.active)
        self._rejected: Tensor | None = None

    def update(
        self,
        trial: Tensor,
        gradient: Tensor,
        step: Tensor,
        change: Tensor,
        curvature: Tensor,
        accepted: Tensor,
    ) -> None:
        """Take in a trial point. Over the ``step`` to it, the gradient moved by ``change``.

        ``curvature`` is their inner product.
        """
        self._iterations += 1
        residual, length = norm(gradient), norm(step)
        seen = (norm(change) / length).where(accepted, 0.0).nan_to_num(0.0, 0.0)
        self._stiffness = torch.maximum(0.9 * self._stiffness, seen).clamp(min=self._mu)
        # Rounding x alone moves the gradient by about this much.
        noise = torch.finfo(trial.dtype).eps * self._stiffness * norm(trial)

        floor = length * (CURVATURE_MARGIN * self._mu * length - 8 * noise)
        flat = self.active & residual.isfinite() & (curvature < floor)
        rejected = self.active & ~accepted

        # A flat row keeps its trial point, so that the suspect segment starts at the result.
        keep = flat | (self.active & (residual < self._residual))
        self._best = torch.where(keep, trial, self._best)
        self._residual = torch.where(keep, residual, self._residual)

        gained = self._residual < _GAIN * self._mark
        self._mark = torch.where(gained, self._residual, self._mark)
        self._idle = torch.where(gained, 0.0, self._idle + 1)
        # An accelerated method's residual can ripple for a few times √κ iterations.
        patience = (50 + 4 * (self._stiffness / self._mu).sqrt()).clamp(max=self._max_patience)
        patience = torch.where(self._residual <= noise, _PATIENCE_AT_FLOOR, patience)
        self.active = (
            self.active & ~flat & (self._residual > self._tolerance) & (self._idle < patience)
        )

        # This is an iteration's one wait on the device. What it learns saves passes over memory.
        flags = torch.stack([self.active, rejected, flat]).cpu()
        self.rows = indices(flags[0])
        self._rejected = rejected if flags[1].any() else None
        if flags[2].any():
            self._suspect = torch.where(
                flat, -step, 0.0 if self._suspect is None else self._suspect
            )

    def choose(self, new: Sequence[Tensor], old: Sequence[Tensor]) -> Sequence[Tensor]:
        """Return ``new``, but ``old`` in the rows whose last trial was rejected."""
        if self._rejected is None:
            return new
        return [torch.where(self._rejected, b, a) for a, b in zip(new, old, strict=True)]

    def result(self) -> SolveResult:
        status = outcome(self._residual, self._tolerance, self.active)
        return SolveResult(
            self._best, self._residual.squeeze(1), status, self._iterations, self._suspect
        )
