"""The centre of rotation of a parallel-beam scan, for views at any angles.

About the true centre, a view is the mirror image of the one half a turn on. So its even part has
only even harmonics of the angle, and its odd part only odd ones. An object of radius R has none
above Rω at the detector's frequency ω, and what lies above that shows a wrong centre (Vo et al.,
Optics Express, 2014). Unlike centres of mass, this holds for any function of the line integrals.
"""

from typing import NamedTuple

import numpy as np
import scipy

from maid_torch.solvers.rows import Array

_MOST_VIEWS, _COARSE = 720, 128  # that are used; the detectors of the first search
_TAPER = 0.3  # of the window about a centre
_MARGIN = 5  # harmonics above Rω
_LEAST_WINDOW = 4  # detectors to each side


class Centre(NamedTuple):
    place: float
    error: float  # its standard error
    mismatch: float  # 0 for a perfect mirror image, and about 1 for none


def is_full_turn(degrees: Array) -> bool:
    return bool(np.diff(circle := np.sort(degrees % 360), append=circle[0] + 360).max() < 90)


def find_centre(sinogram: Array, degrees: Array, radius: float) -> Centre:
    """Search all places on binned views, and then near the best. ``radius`` is the object's."""
    order = np.argsort(degrees % 180, kind="stable")[:: -(-len(degrees) // _MOST_VIEWS)]
    views, degrees, count = sinogram[order], degrees[order], sinogram.shape[1]
    means = views.mean(0)  # A ring is a stripe in these.
    views = views - (means - scipy.ndimage.median_filter(means, 5, mode="nearest"))
    size, harmonics = -(-count // _COARSE), _Harmonics(degrees)
    binned = views[:, : count // size * size].reshape(len(views), -1, size).mean(2)
    edge = _LEAST_WINDOW if is_full_turn(degrees) else binned.shape[1] // 5
    places = np.arange(edge, binned.shape[1] - 1 - edge + 0.25, 0.5)
    if not len(places):
        return Centre(count // 2, np.inf, 1.0)
    mismatches = [harmonics.mismatch(binned, radius / size, place, place)[0] for place in places]
    rough = places[np.argmin(mismatches)] * size + (size - 1) / 2

    def mismatch(place: float) -> float:
        return harmonics.mismatch(views, radius, place, rough, level=True)[0]

    best = scipy.optimize.minimize_scalar(
        mismatch, bounds=(rough - 2 * size, rough + 2 * size), options={"xatol": 0.01}
    )
    curvature = mismatch(best.x + 1) + mismatch(best.x - 1) - 2 * best.fun
    samples = harmonics.mismatch(views, radius, best.x, rough)[1]
    error = np.sqrt(2 * best.fun / (samples * curvature)) if curvature > 0 else np.inf
    return Centre(float(best.x), float(error), float(min(mismatches)))


class _Harmonics:
    """Orthonormal bases over the views, which begin with the lowest even or odd harmonics."""

    def __init__(self, degrees: Array) -> None:
        angles, orders = np.deg2rad(degrees)[:, None], np.arange(len(degrees))
        self._directions = len(np.unique((degrees % 180).round(3) % 180))
        self._orders = (orders + 1) // 2 * 2, orders // 2 * 2 + 1
        self._bases = [
            np.linalg.qr(np.cos(each * angles - np.pi / 2 * (np.diff(each, prepend=-1) == 0)))[0].T
            for each in self._orders
        ]

    def mismatch(
        self, views: Array, radius: float, centre: float, near: float, level: bool = False
    ) -> tuple[float, float]:
        """Return the energy that contradicts ``centre``, over that with the parities swapped.

        Also return about how many independent numbers that rests on. The window is that of the
        place ``near``. With ``level``, a slope of the flat field does not count.
        """
        count = views.shape[1]
        half = min(near, count - 1 - near, centre + 1, count - centre) + 0.5
        rims = (half - np.abs(places := np.arange(count) - centre)) / (_TAPER * half)
        window = np.sin(np.pi / 2 * rims.clip(0, 1)) ** 2
        frequencies = np.arange(1, min(half, _COARSE)) * np.pi / half
        waves = window[:, None] * np.exp(1j * np.outer(places, frequencies))
        waves -= np.outer(window, waves.sum(0) / window.sum())  # so that an offset does not count
        parts, sums = (views @ waves.real, views @ waves.imag), np.zeros(2)
        for parity, (orders, basis) in enumerate(zip(self._orders, self._bases, strict=True)):
            beyond = orders[:, None] > radius * frequencies + _MARGIN
            beyond[self._directions :] = True
            own, swapped = ((basis @ parts[k]) * beyond for k in (parity, 1 - parity))
            if parity and level:
                slope = np.outer(basis.sum(1), places @ waves.imag) * beyond
                own = own - slope * np.vdot(slope, own) / (np.vdot(slope, slope) or 1.0)
            sums += np.square(own).sum(), np.square(swapped).sum()
        faint = 1e-9 * np.square(views).sum() * half + 1e-300
        return float((sums[0] + faint) / (sums[1] + faint)), float(max(1, beyond.sum()))
