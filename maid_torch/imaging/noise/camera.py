"""The noise of a developed photograph, whose finest scale demosaicing and JPEG have emptied."""

import math

import numpy as np
import scipy.ndimage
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


class Camera(Noise):
    """It is denoised as white noise that is as strong in a middle band of frequencies."""

    grain = 3

    def level(self, image: Tensor) -> float | None:
        small = min(image.shape[1:]) < 2 * _WINDOW
        return None if small else _BOOST * _middle_levels(_blocks(image))[0]

    def describe(self) -> str:
        return "camera noise"


def is_from_camera(image: Tensor, iso: float | None) -> bool:
    """Whether the evidence is clear. Mild camera noise cannot be told from texture."""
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
    return mottled and quiet > _COLOURFUL * _middle_levels(blocks)[0]


def _middle_levels(blocks: Array) -> list[float]:
    """Return the levels of white noise with the middle band's power, in quiet and typical parts."""
    squares = _band(blocks) ** 2
    holes = np.isnan(squares)
    powers, near = (
        scipy.ndimage.uniform_filter(v, (1, 1, _WINDOW, _WINDOW))
        for v in (np.where(holes, 0, squares), 1.0 * holes)
    )
    usable = (powers > 1e-9) & (near < 1e-9)  # neither blank nor by a hole
    channels = [powers[:, c][usable[:, c]] for c in range(blocks.shape[1]) if usable[:, c].any()]
    quantiles = [np.quantile(channel, [_QUIET, _TYPICAL]) for channel in channels] or [np.zeros(2)]
    impulse = np.pad(np.ones((1, 1, 1, 1)), [(0, 0)] * 2 + [(_WINDOW, _WINDOW)] * 2)
    return list(map(math.sqrt, np.mean(quantiles, 0) / np.square(_band(impulse)).sum()))


def _band(blocks: Array) -> Array:
    narrow, wide = (
        scipy.ndimage.gaussian_filter(blocks, (0, 0, width, width)) for width in _WIDTHS
    )
    band: Array = narrow - wide
    return band


def _blocks(image: Tensor) -> Array:
    """Return ``(B, C, h, w)``: the whole of a small image, or blocks spread over a large one."""
    parts = [image.detach()]
    for axis in (1, 2):
        if (size := image.shape[axis]) > _BLOCK * _MOST_BLOCKS:
            starts = np.linspace(0, size - _BLOCK, _MOST_BLOCKS).astype(int).tolist()
            parts = [part.narrow(axis, start, _BLOCK) for part in parts for start in starts]
    return torch.stack(parts).cpu().double().numpy()
