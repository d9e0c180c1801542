"""Keeping a solve that is far from its minimum to the basin that it starts in."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.progress import FLAT, Trial
from maid_torch.solvers.rows import Array, norm, read, send

_SLIGHT = 0.01  # the first radius over ‖x‖, and the error of a parabola that fits


class Basin:
    """A trust region for each row, and a test that the energy has not risen.

    The region starts small, unless the solver may be ``bold``: it has one basin, and a scale.

    Attributes:
        quadratic: Whether every row's last step was a full one, and fell as a parabola would.
    """

    def __init__(self, energy: Callable[[Tensor], Tensor], x: Tensor, bold: bool) -> None:
        self._energy, self._rounding = energy, FLAT * torch.finfo(x.dtype).eps
        self._values, sizes = read(energy(x)[:, None], norm(x))
        self.quadratic = False
        self._radius = (1.0 if bold else _SLIGHT) * np.where(sizes > 0, sizes, 1.0)

    def shortened(self, x: Tensor, point: Tensor) -> Tensor:
        """Return the point on the way to ``point`` that is within the region."""
        share = send(self._radius[:, None], x) / norm(point - x)
        return torch.where(share < 1, x.lerp(point, share), point)

    def judged(
        self, point: Tensor, trial: Trial, finite: Array, accepted: Array
    ) -> tuple[Array, Array]:
        """Return which rows move to ``point``, and in which of them the energy clearly fell.

        The rows ``accepted`` by their slope move unless it clearly rose. A change that is lost in
        rounding is far below what the slopes predict, so it overrules nothing.
        """
        values = read(self._energy(point)[:, None])[0]
        fall, predicted = self._values - values, trial.curvature / 2 - trial.slope
        clear = np.abs(predicted) > self._rounding * np.abs(self._values)
        accepted = finite & accepted & ~(clear & (fall < 0))
        expected = ~clear | (np.abs(fall - predicted) < _SLIGHT * np.abs(predicted))
        self.quadratic = bool((expected & (2 * trial.length < self._radius))[finite].all())
        self._values = np.where(accepted, values, self._values)
        self._radius = np.where(accepted, np.fmax(self._radius, 2 * trial.length), self._radius)
        self._radius = np.where(finite & ~accepted & clear, trial.length / 2, self._radius)
        return accepted, accepted & clear & (fall > 0)
