"""Reading a measured blur kernel: without the camera's offset, and with a bead in the middle."""

import os
import warnings

import numpy as np
import scipy
import torch
from torch import Tensor

from maid_torch.imaging.files.reading import read_plane
from maid_torch.solvers.rows import Array

LARGEST_KERNEL = 129

_LEAST_SIDE = 5  # of a kernel whose middle can be told from its border
_EVEN = 0.2  # The border of an offset varies by less than this part of it, or by noise alone.
_CLEAR = 10  # The peak is so many of the border's deviations above an offset.
_FAINT = 0.02  # of the peak: what is fainter says little of the kernel's shape
_ASIDE = 0.75  # pixels. An even side puts a centred bead half a pixel off.
# A bead is at least so wide in pixels, no more oblong, and so like its own half turn.
_THINNEST, _OBLONG, _SYMMETRIC = 0.45, 3.0, 0.9

Name = str | os.PathLike[str]


def read_kernel(path: Name) -> Tensor:
    """Return the kernel in a file with a sum of one. Its centre is the pixel at ``size // 2``."""
    kernel: Array = read_plane(path).double().numpy()
    if max(kernel.shape) > LARGEST_KERNEL or not kernel.sum() > 0:
        raise ValueError(
            f"{path} has {kernel.shape[1]}×{kernel.shape[0]} pixels that add up to "
            f"{kernel.sum():.3g}. A blur kernel has at most {LARGEST_KERNEL} a side, and a "
            "positive sum."
        )
    if max(kernel.shape) >= _LEAST_SIDE:
        _check_layout(kernel, path)
        kernel = _placed(_without_offset(kernel, path), path)
    return torch.from_numpy(kernel / kernel.sum())


def _places(kernel: Array) -> Array:
    """Return each pixel's row and column from the middle, as two rows."""
    places: Array = np.indices(kernel.shape).reshape(2, -1) - np.array(kernel.shape)[:, None] // 2
    return places


def _check_layout(kernel: Array, path: Name) -> None:
    sizes = np.maximum(kernel - np.median(kernel), 0)
    distances = np.square(_places(kernel).T / kernel.shape).sum(1)
    peak = np.array(np.unravel_index(kernel.argmax(), kernel.shape))
    cornered = (np.minimum(peak, kernel.shape - peak) <= 1).all()
    if cornered and np.fft.fftshift(sizes).ravel() @ distances < sizes.ravel() @ distances / 3:
        raise ValueError(
            f"{path} has its peak in a corner, as an FFT wants it, but it must be in the middle. "
            "Save numpy.fft.fftshift(kernel)."
        )


def _without_offset(kernel: Array, path: Name) -> Array:
    """Subtract an even ground, and clear the pixels that then hold only noise."""
    if min(kernel.shape) < _LEAST_SIDE:
        return kernel
    border = np.concatenate([kernel[0], kernel[1:-1, -1], kernel[-1, ::-1], kernel[-2:0:-1, 0]])
    offset = np.median(border)
    # A blur's own tails vary too, but little between neighbours or between opposite sides.
    spread = _deviation(border - offset)
    noise = min(_deviation(border - np.roll(border, n)) for n in (1, len(border) // 2)) / 2**0.5
    even = spread < _EVEN * abs(offset) or (
        spread < 2 * noise and abs(offset) > 3 * spread / len(border) ** 0.5
    )
    height = kernel.max() - offset
    if not (even and height > max(_CLEAR * spread, _EVEN * offset)):
        return kernel
    if abs(offset) * kernel.size < _FAINT * kernel.sum():
        return kernel
    warnings.warn(
        f"{path} stands on an even ground, as a camera's offset makes it. That was subtracted.",
        stacklevel=4,
    )
    # Clipping the noise at zero would leave a ground of its own. A mean of nine has a third of it.
    lit = scipy.ndimage.uniform_filter(kernel - offset, 3) > spread
    parts, _ = scipy.ndimage.label(lit, np.ones((3, 3)))
    kept = np.isin(parts, parts[lit & (kernel - offset > 5 * spread)])
    cleared: Array = np.maximum(kernel - offset, 0) * kept
    return cleared


def _deviation(values: Array) -> float:
    return float(np.median(np.abs(values))) / 0.6745  # the median of |N(0, 1)|


def _placed(kernel: Array, path: Name) -> Array:
    """Move a bead to the middle. Where a shake lies is a part of the blur, so it stays."""
    weights = np.where(kernel > _FAINT * kernel.max(), kernel, 0.0)
    places = _places(kernel)
    centre = np.average(places, 1, weights.ravel())
    if np.abs(centre).max() <= _ASIDE:
        return kernel
    covariance = np.cov(places, aweights=weights.ravel(), bias=True)
    thin, long = np.sqrt(np.linalg.eigvalsh(covariance).clip(0))
    moved: Array = np.maximum(scipy.ndimage.shift(kernel, -centre, mode="grid-constant"), 0)
    core = moved[1 - len(moved) % 2 :, 1 - moved.shape[1] % 2 :]
    symmetric = (core * core[::-1, ::-1]).sum() > _SYMMETRIC * np.square(core).sum()
    if symmetric and _THINNEST < thin > long / _OBLONG:
        warnings.warn(
            f"{path} is a spot that lies {np.hypot(*centre):.1f} pixels off-centre. It was moved "
            "to the middle, so that the result is not shifted.",
            stacklevel=4,
        )
        return moved
    lit = places[:, weights.ravel() > 0]
    if (lit.min(1) > 1).any() or (lit.max(1) < -1).any():
        raise ValueError(
            f"{path} is off-centre: all of it lies to one side of its middle, so the result would "
            "be shifted, and a strip of it unseen. Crop or pad the kernel until its centre of mass "
            "is in the middle."
        )
    return kernel
