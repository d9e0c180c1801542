"""Checks that a sinogram, shape ``(angles, detectors)``, fits the geometry that it is given.

Every parallel view of an object has the same mass. Its centre of mass follows a sine of the angle,
and its spread a sine of twice the angle (the conditions of Helgason and Ludwig).
"""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_LEAST_VIEWS = 8  # for the moments to be tested
_STEADY = 0.03  # Masses that vary by less than this part show an object that is wholly in view.
_CLEARLY = 5  # times what noise explains
_OFF = 0.5  # pixels. A projector's own error is less.
_SPREAD = 0.02


def check_angles(degrees: Array, shape: tuple[int, ...]) -> None:
    if degrees.ndim != 1 or not np.isfinite(degrees).all():
        raise ValueError("The angles must be a list of finite numbers, in degrees.")
    if len(degrees) != shape[0]:
        turned = ", so the sinogram is probably transposed" * (len(degrees) == shape[1])
        raise ValueError(
            f"There are {len(degrees)} angles, but the sinogram has {shape[0]} rows and {shape[1]} "
            f"columns{turned}. It must have a row for each angle."
        )
    if len(degrees) > 1 and np.ptp(degrees) <= 2 * math.pi + 0.01:
        raise ValueError(
            f"The angles span only {np.ptp(degrees):.3g}, so they seem to be radians. Give them in "
            "degrees."
        )


def check_sinogram(sinogram: Array, degrees: Array, centre: float) -> None:
    """Raise if the views contradict their layout or their angles. Warn if they do the centre."""
    if not np.isfinite(sinogram).all():
        raise ValueError("The sinogram has NaN or infinite values.")
    if not 0 <= centre <= sinogram.shape[1] - 1:
        raise ValueError(f"The centre {centre:g} is not among the {sinogram.shape[1]} detectors.")
    sinogram = sinogram.astype(float)
    masses, crosswise = sinogram.sum(1), sinogram.sum(0)
    if not masses.mean() > 0 or min(sinogram.shape) < _LEAST_VIEWS:
        return
    unsteady, other = (sums.std() / sums.mean() for sums in (masses, crosswise))
    if unsteady > max(_STEADY, 2 * other):
        raise ValueError(
            "The sinogram is transposed: its columns have equal sums, as views do, and its rows do "
            "not. Its axes must be (angles, detectors), so save `sinogram.T`."
        )
    if unsteady > _STEADY:
        return  # The object leaves the view, or the noise is strong. The moments then say nothing.
    places = np.arange(sinogram.shape[1]) - centre
    noise = np.abs(np.diff(sinogram, 2)).mean() / masses.mean()  # about twice a detector's
    middles, spreads = (sinogram @ places**power / masses for power in (1, 2))
    (shift, *_), astray = _sine(middles, degrees)
    _, uneven = _sine(spreads - 2 * shift * middles, 2 * degrees)
    if astray > max(_OFF, _CLEARLY * noise * np.linalg.norm(places) / 2) or uneven > max(
        _SPREAD * spreads.mean(), _CLEARLY * noise * np.linalg.norm(places**2) / 2
    ):
        raise ValueError(
            f"The angles, from {degrees.min():g}° to {degrees.max():g}°, do not match the "
            "sinogram: the object does not move across its views as they say. Give --angles 360 "
            "for a full turn, or a file with the angle of each row. The beam must be parallel."
        )
    if abs(shift) > 2 * _OFF + _CLEARLY * astray:
        warnings.warn(
            f"The axis of rotation seems to be at detector {centre + shift:.1f}, not {centre:g}. "
            f"If the result has arcs or double edges, add --centre {centre + shift:.1f}.",
            stacklevel=2,
        )


def _sine(values: Array, degrees: Array) -> tuple[Array, float]:
    """Fit a constant and a sine, and return their weights and the root mean square left over."""
    angles = np.deg2rad(degrees)
    basis = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    weights = np.linalg.lstsq(basis, values, rcond=None)[0]
    return weights, float(np.sqrt(np.mean((values - basis @ weights) ** 2)))
