"""A penalised cubic spline of one feature, with its knots where the data lie."""

import numpy as np
from scipy.interpolate import BSpline

from maid_torch.estimators.table import Array

SIZE = 19
"""The columns of a basis, which has no constant."""

_BY_RANK = 0.75  # The share of the knots that follow the data. The rest are spread evenly.
_WIDEST_GAP = 0.5  # between neighbouring values, over their distance from the median
_REACH = 0.04  # Beyond the data, a curve levels off within the span of this last part of them.
_LINE_VARIANCE = 50.0  # So a slope is nearly free beside a bend, yet a curve can vanish.


class Basis:
    """Functions whose coefficients' squared norm is the penalty.

    That is the sum of the squared changes of slope, each over the local spacing of the knots. With
    even knots it is a P-spline's (Eilers and Marx, 1996), and a straight line never has any.
    """

    def __init__(self, column: Array, weights: Array) -> None:
        values, self._spline = np.unique(column[weights > 0]), None
        if values[-1] - values[0] <= 1e-13 * np.abs(values).max():
            return
        places, corners = _closed_up(values)
        self._values, self._places = values[corners], places[corners]
        ranks = _BY_RANK * np.linspace(0, 1, len(places)) + (1 - _BY_RANK) * places
        inner = np.interp(np.linspace(0, 1, SIZE - 1), ranks, places)
        ends = np.abs(np.quantile(places, [_REACH, 1 - _REACH]) - [0, 1])
        self._reaches = ends.clip(max=_REACH)
        outer = np.arange(1, 4)
        knots = np.r_[-inner[1] * outer[::-1], inner, 1 + (1 - inner[-2]) * outer]
        sites = np.convolve(knots[1:-1], np.ones(3) / 3, "valid")  # Greville's
        steps = np.diff(sites)
        slopes = np.diff(np.eye(SIZE + 1), axis=0) / steps[:, None]
        bends = np.diff(slopes, axis=0) * np.sqrt(steps[1:] * steps[:-1])[:, None]
        variance = np.cov(np.interp(column, values, places), aweights=weights, ddof=0)
        line = sites * np.sqrt(_LINE_VARIANCE / variance)
        self._spline = BSpline(knots, np.column_stack([np.linalg.pinv(bends), line]), 3)

    def __call__(self, column: Array) -> Array:
        if self._spline is None:
            return np.zeros((len(column), SIZE))
        low, high = self._values[[0, -1]]
        reach = np.where(column < low, *self._reaches)
        beyond = reach * np.tanh((column - column.clip(low, high)) / (reach * (high - low)))
        places = np.interp(column, self._values, self._places)
        found: Array = self._spline(places)
        found[beyond != 0] += beyond[beyond != 0, None] * self._spline(places[beyond != 0], 1)
        return found


def _closed_up(values: Array) -> tuple[Array, Array]:
    """Map sorted values onto 0 to 1, linearly but for the gaps before far ones, which shrink.

    A fold would otherwise be judged by how it extrapolates to a single row. Also mark the
    values at which the map has corners.
    """
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    distances = np.abs(values - middle)
    widest = _WIDEST_GAP * np.maximum(np.minimum(distances[1:], distances[:-1]), high - low)
    places, wide = np.r_[0, np.minimum(np.diff(values), widest).cumsum()], np.diff(values) > widest
    return places / places[-1], np.r_[True, wide] | np.r_[wide, True]
