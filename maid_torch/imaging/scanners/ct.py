"""From a parallel-beam sinogram, shape ``(angles, detectors)``, to a measurement.

Every parallel view of an object has the same mass. Its centre of mass follows a sine of the angle,
and its spread a sine of twice the angle (the conditions of Helgason and Ludwig).
"""

import warnings

import numpy as np
import scipy
import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.imaging.apply.measurement import Measurement
from maid_torch.imaging.operators import ParallelBeam
from maid_torch.solvers.rows import Array

_LEAST_VIEWS = 8  # for the moments to be tested
_MOST_PAIRS = 400  # of views that face each other
_STEADY = 0.03  # Masses that vary by less than this part show an object that is wholly in view.
_CLEARLY = 5  # times what noise explains
_OFF = 0.5  # pixels. A projector's own error is less.
_SPREAD = 0.02
_FAINT = 0.1  # of the signal: what a dead detector, or one beside the object, reads at the most
_WIDEST = 1.8  # grid, over the detector. One that is too wide loses to back-projection.


def marked(sinogram: Array) -> Array:
    """Return a sinogram with NaN where nothing was measured, as by a detector that is dead."""
    values = np.where(np.isfinite(sinogram), sinogram, np.nan).astype(float)
    if np.isnan(values).all():
        raise ValueError("The sinogram has nothing but NaN or infinite values.")
    if len(values) < _LEAST_VIEWS:
        return values
    whole = _interpolated(values)
    means, stuck = whole.mean(0), np.ptp(whole, axis=0) == 0
    usual = scipy.ndimage.median_filter(means, 9, mode="nearest")
    inside = (np.cumsum(~stuck) > 0) & (np.cumsum(~stuck[::-1])[::-1] > 0)
    lit = usual > _FAINT * usual.max()
    off = np.abs(means - usual) > _FAINT * usual.max()
    values[:, (stuck & (off | (inside & lit))) | (lit & (np.abs(means) < _FAINT * usual))] = np.nan
    return values


def _interpolated(sinogram: Array) -> Array:
    """Fill in NaN along each view, and a view that is all NaN from the one before or after."""
    places, known = np.arange(sinogram.shape[1]), ~np.isnan(sinogram)
    rows = np.flatnonzero(known.any(1))
    nearest = rows[np.searchsorted((rows[1:] + rows[:-1]) / 2, np.arange(len(sinogram)))]
    return np.array([np.interp(places, places[known[i]], sinogram[i, known[i]]) for i in nearest])


def beam_for(sinogram: Array, degrees: Array, centre: float | None) -> ParallelBeam:
    """Return the geometry of a marked sinogram. Raise if its views contradict their angles."""
    count = sinogram.shape[1]
    if centre is not None and not 0 <= centre <= count - 1:
        raise ValueError(f"The centre {centre:g} is not among the {count} detectors.")
    seen = ~np.isnan(sinogram).all(1)
    whole, angles = _interpolated(sinogram)[seen], degrees[seen]
    found, size = None, count
    if whole.mean() > 0 and min(whole.shape) >= _LEAST_VIEWS:
        _check_layout(whole)
        size = _width(whole)
        found = _by_moments(whole, angles) if size == count else None
        found = found or _by_opposite_views(whole, angles)
    if centre is None:
        shifted = found and abs(found[0] - count // 2) > found[1]
        centre = found[0] if found and shifted else count // 2
    elif found and abs(found[0] - centre) > 2 * _OFF + found[1]:
        warnings.warn(
            f"The axis of rotation seems to be at detector {found[0]:.1f}, not {centre:g}. If the "
            "result has arcs or double edges, leave --centre out.",
            stacklevel=2,
        )
    if size == count:
        return ParallelBeam(count, degrees.tolist(), centre)
    warnings.warn(
        "The object is wider than the detector, so it is solved on a wider grid. Such views leave "
        "the image's offset open, and its rim is less sure than its middle.",
        stacklevel=2,
    )
    return _Truncated(size, degrees.tolist(), centre, count)


def measurement(sinogram: Array, beam: ParallelBeam, device: torch.device) -> Measurement:
    values = torch.from_numpy(sinogram.astype(np.float32, order="C"))
    return Measurement.of_pixels(beam, values.to(device)[None, None])


def _check_layout(sinogram: Array) -> None:
    edges, top = sinogram[:, [0, -1]], np.quantile(sinogram, 0.95)
    middle = np.array_split(sinogram, 3, axis=1)[1]
    if sinogram.min() >= 0 and np.median(edges) > (1 - _FAINT) * top > middle.mean():
        raise ValueError(
            "The sinogram is brightest beside the object, so it holds the light that came through. "
            "Take the logarithm first: -log((counts - dark) / (flat - dark))."
        )
    unsteady, other = (sums.std() / sums.mean() for sums in (sinogram.sum(1), sinogram.sum(0)))
    # The same holds of a view from within a wide object, but then no row is blank.
    blank = sinogram[[0, -1]].mean() < sinogram.mean() / 2
    if blank and unsteady > max(_STEADY, 2 * other):
        raise ValueError(
            "The sinogram is transposed: its columns have equal sums, as views do, and its rows do "
            "not. Its axes must be (angles, detectors), so save `sinogram.T`."
        )


def _width(sinogram: Array) -> int:
    """Return the detectors that the object would need, if it were a disc with these edges."""
    count, means = sinogram.shape[1], sinogram.mean(0)
    edge = max(means[0], means[-1]) / means.max()
    noise = np.abs(np.diff(sinogram, 2)).mean() / np.sqrt(len(sinogram)) / means.max()
    if edge < _FAINT + noise or np.ptp(means[:3]) + np.ptp(means[-3:]) == 0:
        return count
    return count + 2 * int(np.ceil(count / 2 * (min(_WIDEST, max(1 - edge**2, 1e-6) ** -0.5) - 1)))


def _by_moments(sinogram: Array, degrees: Array) -> tuple[float, float] | None:
    """Return the axis and its doubt, unless the object leaves the view or the noise is strong."""
    masses, count = sinogram.sum(1), sinogram.shape[1]
    if masses.std() > _STEADY * masses.mean():
        return None
    places = np.arange(count) - count // 2
    noise = np.abs(np.diff(sinogram, 2)).mean() / masses.mean()  # about twice a detector's
    middles, spreads = (sinogram @ places**power / masses for power in (1, 2))
    shift, astray, doubt = _sine(middles, degrees)
    _, uneven, _ = _sine(spreads - 2 * shift * middles, 2 * degrees)
    if astray > max(_OFF, _CLEARLY * noise * np.linalg.norm(places) / 2) or uneven > max(
        _SPREAD * spreads.mean(), _CLEARLY * noise * np.linalg.norm(places**2) / 2
    ):
        raise ValueError(
            f"The angles, from {degrees.min():g}° to {degrees.max():g}°, do not match the "
            "sinogram: the object does not move across its views as they say. Give --angles 360 "
            "for a full turn, or a file with the angle of each row. The beam must be parallel."
        )
    return count // 2 + shift, _FAINT + _CLEARLY * doubt


def _sine(values: Array, degrees: Array) -> tuple[float, float, float]:
    """Fit a constant and a sine. Return the constant, what is left over, and its standard error."""
    angles = np.deg2rad(degrees)
    basis = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    inverse = np.linalg.pinv(basis)
    left = float(np.sqrt(np.mean((values - basis @ inverse @ values) ** 2)))
    return float(inverse[0] @ values), left, left * float(np.linalg.norm(inverse[0]))


def _by_opposite_views(sinogram: Array, degrees: Array) -> tuple[float, float] | None:
    """Return the axis about which views that nearly face each other are mirror images."""
    circle = scipy.spatial.KDTree(degrees[:, None] % 360 % 360, boxsize=360)
    gaps, opposite = circle.query((degrees[:, None] + 180) % 360)
    if gaps.min() > _CLEARLY:
        return None
    nearest = np.flatnonzero(gaps <= gaps.min() + 1e-6)
    nearest = nearest[:: 1 + len(nearest) // _MOST_PAIRS]
    first, second = sinogram[nearest], sinogram[opposite[nearest]]
    count, misses = sinogram.shape[1], {}
    for twice in range(count // 2, 3 * count // 2):
        places = np.arange(max(0, twice - count + 1), min(count, twice + 1))
        ours, theirs = first[:, places], second[:, twice - places]
        misses[twice / 2] = np.mean((ours - theirs) ** 2) / (ours.var() + theirs.var() or 1.0)
    best = min(misses, key=lambda centre: misses[centre])
    clear = misses[best] < misses[count // 2] / 2  # Noise alone would favour some other place.
    return (best, _OFF + count / 4 * np.deg2rad(gaps.min())) if clear else None


class _Truncated(ParallelBeam):
    """A grid that is wider than the detector. Its middle is the result."""

    def __init__(self, size: int, degrees: list[float], centre: float, detectors: int) -> None:
        super().__init__(size, degrees, centre, detectors)
        self._circle, self._rim = True, (size - detectors) // 2

    def first_guess(self, observed: Tensor) -> Tensor:
        """Return the back-projection of views that are ramped down to zero."""
        ramp = torch.arange(self._rim, device=observed.device).to(observed) / self._rim
        views = torch.cat(
            [observed[..., :1] * ramp, observed, observed[..., -1:] * ramp.flip(0)], -1
        )
        return ParallelBeam(self.size, self.degrees, self.centre + self._rim).first_guess(views)

    def visible(self, x: Tensor) -> Tensor:
        return ParallelBeam(self.detectors, ()).visible(F.pad(x, [-self._rim] * 4))
