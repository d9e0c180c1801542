"""An image in memory, with what is needed to store it as it came."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

MAX_PIXELS = 500_000_000
FLOAT_RANGE = (-1.0, 2.0)
"""Floats run from 0 (black) to 1 (white). Noise may carry them this far outside."""

_LUMA = (0.299, 0.587, 0.114)


@dataclass(frozen=True)
class Picture:
    """Upright samples as the file has them, shape ``(H, W, channels)``.

    The channels are grey or RGB, and then alpha if there is any.
    """

    samples: NDArray[Any]
    cmyk: bool = False  # The file has CMYK, here converted to RGB.
    layout: str = "HWC"  # A NumPy file's axes.
    icc_profile: bytes | None = None

    def __post_init__(self) -> None:
        dtype = self.samples.dtype
        if dtype.kind not in "bf" and (dtype.kind, dtype.itemsize) not in (("u", 1), ("u", 2)):
            raise ValueError(
                f"its pixels are {dtype.name}, which has no agreed white. Save it with unsigned "
                "8 or 16 bits, or as floats from 0 to 1"
            )
        if not self.samples.size or self.samples.shape[2] > 4:
            raise ValueError(f"its shape, {self.samples.shape}, is not that of a grey or RGB image")
        if dtype.kind == "f":
            low, high = self.samples.min(), self.samples.max()
            if not np.isfinite([low, high]).all():
                raise ValueError("it has NaN or infinite pixels")
            if low < FLOAT_RANGE[0] or high > FLOAT_RANGE[1]:
                raise ValueError(
                    f"its values run from {low:.4g} to {high:.4g}, but floats must have 0 for "
                    "black and 1 for white. Rescale it"
                )

    @property
    def channels(self) -> int:
        return 3 if self.samples.shape[2] >= 3 else 1

    @property
    def white(self) -> int:
        return np.iinfo(self.samples.dtype).max if self.samples.dtype.kind == "u" else 1

    def pixels(self) -> Tensor:
        """Return the colours as float32, shape ``(C, H, W)``, with 1 for white."""
        colours = self.samples[..., : self.channels].transpose(2, 0, 1)
        return torch.from_numpy(colours.astype(np.float32, order="C")).div_(self.white)

    def with_pixels(self, pixels: Tensor) -> "Picture":
        """Return this picture with other colours, in the same type and with the same alpha."""
        dtype = self.samples.dtype
        if dtype.kind == "f":
            pixels = pixels.clamp(*FLOAT_RANGE)
        else:
            pixels = pixels.clamp(0, 1).mul_(self.white).round_()
        colours = pixels.permute(1, 2, 0).cpu().numpy().astype(dtype)
        alpha = self.samples[..., self.channels :]
        for axis in (0, 1):  # Super-resolution enlarges the image.
            alpha = alpha.repeat(colours.shape[axis] // alpha.shape[axis], axis)
        samples = np.concatenate([colours, alpha], 2)
        return Picture(samples, self.cmyk, self.layout, self.icc_profile)


def with_channels(pixels: Tensor, channels: int) -> Tensor:
    """Convert ``(C, H, W)`` between grey and RGB, with the luma weights of ITU-R BT.601."""
    if len(pixels) == channels:
        return pixels
    if channels == 3:
        return pixels.expand(3, -1, -1)
    return torch.tensordot(pixels.new_tensor(_LUMA), pixels, 1).unsqueeze(0)


def check_size(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise ValueError(f"it has {width}×{height} pixels, above the limit of {MAX_PIXELS:,}")
