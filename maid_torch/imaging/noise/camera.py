"""The noise of a developed photograph, whose finest scale demosaicing and JPEG have emptied."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from maid_torch.imaging.cosine import opponent_colours
from maid_torch.imaging.noise.base import Noise
from maid_torch.imaging.noise.level import estimate_sigma
from maid_torch.solvers.rows import Array

_WIDTHS = 1.2, 1.9  # of the two Gaussians whose difference is the middle band
_WINDOW = 16  # pixels, over which its power is taken
_QUIET = 0.1  # the quantile of that power which holds only noise
_BOOST = 1.7  # The quietest parts understate the noise. Smooth scenes would gain from even more.
_BLOCK, _MOST_BLOCKS = 192, 5  # A large image is read in blocks of this side, so many a side.

# Noise mottles the colours. Texture is mostly in the brightness, and uneven.
_MOTTLED = 7  # times the level of the finest scale, in the colour contrasts
_COLOURFUL = 0.3  # their level, over that of the channels
_TYPICAL, _EVEN = 0.4, 1.8  # a higher quantile, and the most that its level is above the quiet one
_ROUNDING = 1 / 255 / math.sqrt(12)
_HIGH_ISO = 1600

# Mild noise in a JPEG has lost its colours. It is told from texture in the image's quiet parts.
_SUBSAMPLED = 0.7  # JPEG leaves less than this part of the rounding in the colours' finest scale.
_GRAIN_SHARE = 0.25  # of the image: the quiet parts
_MILD = 1.2 / 255, 6 / 255  # Less is not worth removing, and more would mottle the colours.
# The most level an octave above and below the middle band, over that in it. Film grain has more in
# the first, and the 1/f spectrum of a scene in the second.
_FINER, _COARSER = 0.55, 2.0
_KURTOSIS = 4.0  # A Gaussian's is 3. Edges raise it.
_COHERENCE = 0.23  # of the structure tensor, which is 1 for stripes


class Camera(Noise):
    """It is denoised as white noise that is as strong in a middle band of frequencies."""

    grain = 3

    def level(self, image: Tensor) -> float | None:
        small = min(image.shape[1:]) < 2 * _WINDOW
        return None if small else _BOOST * _middle_levels(_blocks(image))[0]

    def describe(self) -> str:
        return "camera noise"


def is_from_camera(image: Tensor, iso: float | None) -> bool:
    """Whether the ISO, mottled colours or the grain of a JPEG show it. Texture must not."""
    sensitive = (iso or 0) >= _HIGH_ISO
    if not (len(image) == 3 or sensitive) or min(image.shape[1:]) < 2 * _WINDOW:
        return False
    fine, blocks = estimate_sigma(image) or 0.0, _blocks(image)
    if sensitive and _middle_levels(blocks)[0] > fine:
        return True
    if len(image) != 3:
        return False
    quiet, typical = _middle_levels(np.einsum("oc,bchw->bohw", opponent_colours()[1:], blocks))
    mottled = quiet > _MOTTLED * max(fine, _ROUNDING) and typical < _EVEN * quiet
    return (mottled and quiet > _COLOURFUL * _middle_levels(blocks)[0]) or _is_grainy(blocks)


def _is_grainy(blocks: Array) -> bool:
    """Whether the quiet parts of a camera's JPEG hold a Gaussian field, as texture seldom is."""
    opponent = torch.from_numpy(np.einsum("oc,bchw->obhw", opponent_colours(), blocks))
    bright, colour = (estimate_sigma(v.flatten(0, 1)) or 0.0 for v in opponent.split([1, 2]))
    if not colour < _SUBSAMPLED * _ROUNDING < bright:
        return False
    grey = blocks.mean(1, keepdims=True)
    bands = [_band(grey, scale) / _gain(scale) for scale in (0.5, 1, 2)]
    finer, middle, coarser = (_local_mean(band**2) for band in bands)
    if not (usable := middle > 1e-9).any():
        return False
    quiet = usable & (middle <= np.quantile(middle[usable], _GRAIN_SHARE))
    power, values = np.median(middle[quiet]), bands[1][quiet]
    down, across = np.gradient(bands[1], axis=(2, 3))
    a, b, c = (_local_mean(v, 1.5)[quiet] for v in np.stack([down**2, across**2, down * across]))
    return bool(
        _MILD[0] < math.sqrt(power) < _MILD[1]
        and np.median(finer[quiet]) < _FINER**2 * power
        and np.median(coarser[quiet]) < _COARSER**2 * power
        and np.mean(values**4) < _KURTOSIS * np.mean(values**2) ** 2
        and np.median(np.hypot(a - b, 2 * c) / (a + b)) < _COHERENCE
    )


def _local_mean(values: Array, widen: float = 1) -> Array:
    """Average over a window, which is NaN if it has a hole."""
    size, holes = (1, 1, *[round(widen * _WINDOW)] * 2), np.isnan(values)
    means, near = (
        scipy.ndimage.uniform_filter(v, size) for v in (np.where(holes, 0, values), 1.0 * holes)
    )
    return np.where(near < 1e-9, means, np.nan)


def _middle_levels(blocks: Array) -> list[float]:
    """Return the levels of white noise with the middle band's power, in quiet and typical parts."""
    powers = _local_mean(_band(blocks) ** 2)
    usable = powers > 1e-9  # neither blank nor by a hole
    channels = [powers[:, c][usable[:, c]] for c in range(blocks.shape[1]) if usable[:, c].any()]
    quantiles = [np.quantile(channel, [_QUIET, _TYPICAL]) for channel in channels] or [np.zeros(2)]
    return [math.sqrt(power) / _gain() for power in np.mean(quantiles, 0)]


def _band(blocks: Array, scale: float = 1) -> Array:
    """Return the middle band, or one that is coarser by ``scale``."""
    narrow, wide = (
        scipy.ndimage.gaussian_filter(blocks, (0, 0, scale * width, scale * width))
        for width in _WIDTHS
    )
    band: Array = narrow - wide
    return band


def _gain(scale: float = 1) -> float:
    """Return the level that white noise of level one has in that band."""
    impulse = np.pad(np.ones((1, 1, 1, 1)), [(0, 0)] * 2 + [(_WINDOW, _WINDOW)] * 2)
    return float(np.linalg.norm(_band(impulse, scale)))


def _blocks(image: Tensor) -> Array:
    """Return ``(B, C, h, w)``: the whole of a small image, or blocks spread over a large one."""
    parts = [image.detach()]
    for axis in (1, 2):
        if (size := image.shape[axis]) > _BLOCK * _MOST_BLOCKS:
            starts = np.linspace(0, size - _BLOCK, _MOST_BLOCKS).astype(int).tolist()
            parts = [part.narrow(axis, start, _BLOCK) for part in parts for start in starts]
    return torch.stack(parts).cpu().double().numpy()
