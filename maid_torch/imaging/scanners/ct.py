"""From a parallel-beam sinogram, shape ``(angles, detectors)``, to a measurement."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy
import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.imaging.apply.measurement import Measurement
from maid_torch.imaging.operators import ParallelBeam
from maid_torch.imaging.scanners.centre import find_centre, is_full_turn
from maid_torch.solvers.rows import Array

_LEAST_VIEWS = 8  # for anything to be told from them
_STEADY = 0.03  # Masses that vary by less than this part show an object that is wholly in view.
_CLEARLY = 5  # times what is usual
_FAINT = 0.1  # of the signal: what a dead detector, or one beside the object, reads at the most
_WIDEST = 1.8  # grid, over the detector. One that is too wide loses to back-projection.
_MOMENTS = 32
_SLACK = 0.025
_HELD_OUT = 10  # One view in so many is held out.
_MIRRORED = 0.5  # the largest mismatch of views that show a centre


def marked(sinogram: Array) -> Array:
    """Return a sinogram with NaN for a dropped view, a dead detector and a lone spike."""
    values = np.where(np.isfinite(sinogram), sinogram, np.nan).astype(float)
    if np.isnan(values).all():
        raise ValueError("The sinogram has nothing but NaN or infinite values.")
    if len(values) < _LEAST_VIEWS:
        return values
    whole = _interpolated(values)
    smooth = scipy.ndimage.median_filter(whole, (1, 3), mode="mirror")
    spikes, masses = np.abs(whole - smooth), smooth.mean(1)
    top = np.median(np.abs(whole).max(1))
    values[spikes > max(_CLEARLY * np.median(spikes.max(1)), _FAINT * top)] = np.nan
    jumps = np.abs(masses - scipy.ndimage.median_filter(masses, 7, mode="mirror"))
    sound = jumps <= max(_CLEARLY * np.quantile(jumps, 0.75), _FAINT * np.abs(np.median(masses)))
    values[~sound] = np.nan
    means, stuck = np.median(whole[sound], 0), np.ptp(whole[sound], axis=0) == 0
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


def beam_for(
    sinogram: Array, degrees: Array, centre: float | None, stated: bool = True
) -> ParallelBeam:
    """Return the geometry of a marked sinogram. Angles that are not ``stated`` are a half turn."""
    count = sinogram.shape[1]
    if centre is not None and not 0 <= centre <= count - 1:
        raise ValueError(f"The centre {centre:g} is not among the {count} detectors.")
    seen = ~np.isnan(sinogram).all(1)
    whole, size = _interpolated(sinogram)[seen], count
    if not np.ptp(whole):  # Nothing is in view.
        return ParallelBeam(count, degrees.tolist(), centre)
    if whole.mean() > 0 and min(whole.shape) >= _LEAST_VIEWS:
        _check_layout(whole)
        size = _width(whole)
        if not stated:
            _check_half_turn(whole, degrees[seen], size / 2)
    centre = _centre(whole, degrees[seen], size / 2, centre)
    if size == count:
        return ParallelBeam(count, degrees.tolist(), centre)
    if is_full_turn(degrees) and abs(centre - count / 2) > count / 4:
        return _OffAxis(degrees.tolist(), centre, count)
    warnings.warn(
        "The object is wider than the detector, so it is solved on a wider grid. Such views leave "
        "the image's offset open, and its rim is less sure than its middle.",
        stacklevel=2,
    )
    return _Truncated(size, degrees.tolist(), centre, count)


def _centre(sinogram: Array, degrees: Array, radius: float, given: float | None) -> float:
    place, error, mismatch = find_centre(sinogram, degrees, radius)
    clear, middle = mismatch < _MIRRORED and error < 0.5, sinogram.shape[1] // 2
    if given is None and not clear:
        raise ValueError(
            "These views do not show where the axis of rotation is: they are too few or too noisy, "
            f"or their angles do not run from {degrees.min():g}° to {degrees.max():g}°. Check "
            f"--angles, and give --centre, which is {middle} for the middle."
        )
    if given is None:
        return middle if abs(place - middle) < min(0.1 + 2 * error, 0.3) else place
    if clear and abs(place - given) > 1 + 2 * error:
        warnings.warn(
            f"The axis of rotation seems to be at detector {place:.1f}, not {given:g}. If the "
            "result has arcs or double edges, leave --centre out.",
            stacklevel=3,
        )
    return given


def _check_half_turn(sinogram: Array, degrees: Array, radius: float) -> None:
    moving = sinogram - sinogram.mean(0)  # What stays in place would suit any angles.
    plain = moving.std() < _STEADY * sinogram.std()
    if not plain and find_centre(moving, 2 * degrees, radius).mismatch < _FAINT:
        raise ValueError(
            "The default angles, a half turn, do not match the sinogram: its second half mirrors "
            "its first. Give --angles 360 for a full turn, or --angles 180 if it is none."
        )


def measurement(sinogram: Array, beam: ParallelBeam, device: torch.device) -> Measurement:
    values = torch.from_numpy(sinogram.astype(np.float32, order="C"))
    plain = Measurement.of_pixels(beam, values.to(device)[None, None])
    values, noise = plain.values, plain.noise()
    if type(beam) is ParallelBeam:  # The object is wholly in view.
        values = values - torch.from_numpy(_inconsistent(sinogram, beam, noise)).to(values)
    return _Views(beam, values, plain.known, plain.spare, slack=_SLACK, level=noise)


def _inconsistent(sinogram: Array, beam: ParallelBeam, noise: float) -> Array:
    """Return the smooth part that no image explains, as of beam hardening, unless it is only noise.

    A view's k-th moment has only harmonics up to k (the conditions of Helgason and Ludwig). A weak
    prior would fit the others with huge fine patterns, through the projector's aliasing.
    """
    seen, result = ~np.isnan(sinogram).all(1), np.zeros(sinogram.shape)
    angles = np.deg2rad(beam.degrees)[seen, None]
    # On less than the whole disc the polynomials would be nearly dependent, so air pads the view.
    places = (np.arange(-beam.size, beam.detectors + beam.size) - beam.centre) / (beam.size / 2)
    measured = slice(beam.size, -beam.size)
    orders = np.arange(min(_MOMENTS, len(angles) // 2, beam.size // 4))
    polynomials = scipy.special.eval_chebyu(orders[:, None], places.clip(-1, 1)) * (abs(places) < 1)
    moments = _interpolated(sinogram)[seen] @ polynomials[:, measured].T
    for k in orders:
        phases = angles * np.arange(k, -1, -2)
        allowed = np.hstack([np.cos(phases), np.sin(phases)])
        moments[:, k] -= allowed @ np.linalg.lstsq(allowed, moments[:, k], rcond=1e-10)[0]
    result[seen] = moments @ np.linalg.pinv(polynomials)[measured].T
    clear = np.square(result).sum() > _CLEARLY * noise**2 * moments.size
    return np.where(clear & ~np.isnan(sinogram), result, 0.0)


@dataclass(frozen=True, eq=False)
class _Views(Measurement):
    """Whole views are held out, since a ray's neighbours predict it however streaked the image."""

    level: float = 0.0  # of the noise, as the views had it

    def noise(self) -> float:
        return self.level

    def split(self) -> tuple[Measurement, Tensor]:
        assert self.known is not None
        places = torch.arange(count := self.known.shape[2], device=self.known.device)[:, None]
        return self._without(self.known & (places % _HELD_OUT == min(_HELD_OUT, count) // 2))


def _check_layout(sinogram: Array) -> None:
    edges, top = sinogram[:, [0, -1]], np.quantile(sinogram, 0.95)
    middle = np.array_split(sinogram, 3, axis=1)[1]
    # Within a hollow object the edges are brightest too, but they are not level, as air is.
    means, inward = sinogram.mean(0), max(1, sinogram.shape[1] // 32)
    level = np.abs(means[[0, -1]] - means[[inward, -1 - inward]]).min() < _STEADY * np.ptp(means)
    if level and sinogram.min() >= 0 and np.median(edges) > (1 - _FAINT) * top > middle.mean():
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


class _OffAxis(ParallelBeam):
    """A full turn about an axis near the detector's edge, which sees nearly twice as wide."""

    def __init__(self, degrees: list[float], centre: float, detectors: int) -> None:
        size = 2 * round(max(centre, detectors - 1 - centre))
        super().__init__(size, degrees, centre, detectors)
        self._circle = True

    def first_guess(self, observed: Tensor) -> Tensor:
        """Return the back-projection, with the rays that are seen twice blended (Wang, 2002)."""
        places = torch.arange(self.detectors, device=observed.device).to(observed) - self.centre
        near, far = sorted((places[0].item(), places[-1].item()), key=abs)
        weights = 1 + (np.pi / 2 * (places * np.sign(far) / (abs(near) + 0.5)).clamp(-1, 1)).sin()
        views = F.pad(observed * weights, [self.size] * 2)
        first = round(self.centre) + self.size - self.size // 2
        whole = ParallelBeam(self.size, self.degrees, self.centre + self.size - first)
        return whole.first_guess(views[..., first : first + self.size])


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
