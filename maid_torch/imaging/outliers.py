"""Pixels far beyond all others, such as stars or hot pixels, which must set no scale."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

_SHARE, _FEW = 1e-3, 3  # of the values, or so many, may be outliers on each side
_FAR = 8  # times the range of the others
SAMPLE = 2**18  # values that the range is read from


def bulk(values: Tensor) -> tuple[float, float]:
    """Return the range of all but the most extreme values, or NaN if there are too few."""
    sample = values.flatten()[:: values.numel() // SAMPLE | 1].cpu()
    sample = sample[~sample.isnan()]
    if len(sample) < 10 * (left := max(_FEW, int(_SHARE * len(sample)))):
        return math.nan, math.nan
    low, high = (sample.kthvalue(k).values.item() for k in (left + 1, len(sample) - left))
    return low, high


def fences(low: float, high: float) -> tuple[float, float]:
    """Return where outliers begin, given the range of the bulk."""
    margin = _FAR * (high - low)
    return (low - margin, high + margin) if margin > 0 else (-math.inf, math.inf)


def tamed(image: Tensor) -> Tensor:
    """Return the image clipped to its fences, or itself if it has no outlier."""
    low, high = fences(*bulk(image))
    return image.clamp(low, high) if ((image < low) | (image > high)).any() else image


def without_spikes(image: Tensor) -> Tensor:
    """Make NaN of each outlier that stands alone, as nothing that was blurred can."""
    if (inside := tamed(image)) is image:
        return image
    sizes = (image - inside).abs().nan_to_num(0.0)
    around = F.avg_pool2d(sizes, 3, 1, 1, divisor_override=1) - sizes
    return image.masked_fill(sizes > 2 * around, torch.nan)
