"""Checks of a blur kernel that comes from a file."""

import os
import warnings

import torch
from torch import Tensor

_LEAST_SIDE = 5  # of a kernel whose middle can be told from its border
_ASIDE = 0.2  # of the side: how far the centre of mass may lie from the middle
_OFFSET = 0.2  # of the sum, that an even ground may make up


def check_kernel(kernel: Tensor, path: str | os.PathLike[str]) -> None:
    """Raise if it is laid out for an FFT. Warn if it is off-centre, or stands on an offset."""
    axes = [axis for axis, size in enumerate(kernel.shape) if size >= _LEAST_SIDE]
    if not axes:
        return
    sizes = (kernel - kernel.median()).clamp(min=0)

    def spread(weights: Tensor, power: int) -> list[float]:
        """Return a moment about the middle along each axis, in units of the side."""
        places = ((torch.arange(n) - n // 2) / n for n in (weights.shape[axis] for axis in axes))
        pairs = zip(axes, places, strict=True)
        return [(weights.sum(1 - a) @ v**power / weights.sum()).item() for a, v in pairs]

    peak = divmod(int(kernel.argmax()), kernel.shape[1])
    cornered = all(min(peak[axis], kernel.shape[axis] - peak[axis]) <= 1 for axis in axes)
    if cornered and sum(spread(torch.fft.fftshift(sizes), 2)) < sum(spread(sizes, 2)) / 3:
        raise ValueError(
            f"{path} has its peak in a corner, as an FFT wants it, but it must be in the middle. "
            "Save numpy.fft.fftshift(kernel)."
        )
    border = torch.cat([kernel.select(axis, end) for axis in axes for end in (0, -1)])
    even = len(axes) == 2 and border.std() < _OFFSET * border.mean() < _OFFSET * kernel.max() / 1.2
    if even and border.mean() > _OFFSET * kernel.mean():
        warnings.warn(
            f"{path} stands on an even ground, as a camera's offset makes it, which is taken as "
            "part of the blur. Subtract the value at its border, and clip at zero.",
            stacklevel=3,
        )
    elif max(map(abs, spread(kernel.abs(), 1))) > _ASIDE:
        warnings.warn(
            f"{path} is off-centre, so the result will be shifted and its border poor. Crop or pad "
            "the kernel until its centre of mass is in the middle.",
            stacklevel=3,
        )
