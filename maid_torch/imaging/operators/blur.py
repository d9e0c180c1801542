"""Blurs: Gaussian, or by a measured kernel."""

import math
import os
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.imaging.borders import extend_plainly, fold
from maid_torch.imaging.cosine import frequencies, power_spectra
from maid_torch.imaging.operators.base import ForwardOperator
from maid_torch.imaging.operators.kernels import read_kernel
from maid_torch.imaging.ridges.filter_bank import check_size


class _Blurring(ForwardOperator):
    local = any_size = shows_noise = True

    def first_guess(self, observed: Tensor) -> Tensor:
        return observed

    def with_kernel(self, path: Path) -> ForwardOperator:
        return Blur.from_file(path)


class Blur(_Blurring):
    """A Gaussian blur of standard deviation ``width`` pixels, with a mirrored border.

    Calling it returns the blurred images, in the same shape.

    Example:
        >>> round(Blur(2.0)(torch.ones(1, 1, 16, 16)).mean().item(), 3)
        1.0
    """

    def __init__(self, width: float = 1.5) -> None:
        super().__init__()
        if not 0 < width <= 8:
            raise ValueError(f"The blur's width must be above 0 and at most 8 pixels, not {width}.")
        self.width = width
        radius = math.ceil(3 * width)
        taps = [math.exp(-0.5 * (i / width) ** 2) for i in range(-radius, radius + 1)]
        self._taps = [tap / sum(taps) for tap in taps]

    @staticmethod
    def from_file(path: str | os.PathLike[str], real_borders: bool = True) -> "ForwardOperator":
        """Return the blur by the kernel in an image or ``.npy`` file, scaled to a sum of one.

        The scene is larger than the frame, as in a photograph. Without ``real_borders`` it is
        mirrored there, which is only for simulations.
        """
        kernel = read_kernel(path)
        side = max(kernel.shape) | 1
        # The pixel at size // 2 is the centre, as in SciPy.
        top, left = (side // 2 - size // 2 for size in kernel.shape)
        blur = FramedConvolution(side) if real_borders else Convolution(side)
        blur.kernel[top : top + kernel.shape[0], left : left + kernel.shape[1]] = kernel
        return blur

    def arguments(self) -> dict[str, Any]:
        return {"width": self.width}

    def forward(self, x: Tensor) -> Tensor:
        radius = len(self._taps) // 2
        for axis in (2, 3):
            size = x.shape[axis]
            index = torch.arange(-radius, size + radius, device=x.device) % (2 * size)
            wide = x.index_select(axis, torch.minimum(index, 2 * size - 1 - index))
            x = self._taps[0] * wide.narrow(axis, 0, size)
            for shift, tap in enumerate(self._taps[1:], 1):
                x.add_(wide.narrow(axis, shift, size), alpha=tap)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)  # Mirroring between pixels makes a symmetric kernel self-adjoint.

    def spectrum(self, x: Tensor) -> Tensor:
        down, across = (frequencies(size, x) for size in x.shape[2:])
        return (-(self.width**2) * (down[:, None].square() + across.square())).exp()


class Convolution(_Blurring):
    """Convolution with a ``kernel`` of odd side, with a mirrored border."""

    def __init__(self, side: int) -> None:
        super().__init__()
        self.reach = side // 2
        self.kernel: Tensor
        self.register_buffer("kernel", torch.zeros(side, side))

    def arguments(self) -> dict[str, Any]:
        return {"side": len(self.kernel)}

    def forward(self, x: Tensor) -> Tensor:
        check_size(x, len(self.kernel))
        wide = extend_plainly(x, self.reach, repeat_edge=True)
        return self._convolved(wide, self.kernel)[..., 2 * self.reach :, 2 * self.reach :]

    def adjoint(self, y: Tensor) -> Tensor:
        wide = self._convolved(F.pad(y, [0, 2 * self.reach] * 2), self.kernel.flip(0, 1))
        return fold(wide, self.reach, repeat_edge=True)

    @staticmethod
    def _convolved(x: Tensor, kernel: Tensor) -> Tensor:
        """Convolve periodically, with the kernel's corner as its origin."""
        size = x.shape[2:]
        result: Tensor = torch.fft.irfft2(
            torch.fft.rfft2(x) * torch.fft.rfft2(kernel.to(x), size), size
        )
        return result

    def spectrum(self, x: Tensor) -> Tensor:
        return power_spectra(self.kernel.to(x)[None, None], *x.shape[2:])(x.new_ones(1, 1))


class FramedConvolution(Convolution):
    """Convolution as a camera does it: the scene goes on beyond the frame, by half the kernel."""

    def forward(self, x: Tensor) -> Tensor:
        return self._convolved(x, self.kernel)[..., 2 * self.reach :, 2 * self.reach :]

    def adjoint(self, y: Tensor) -> Tensor:
        return self._convolved(F.pad(y, [0, 2 * self.reach] * 2), self.kernel.flip(0, 1))

    def first_guess(self, observed: Tensor) -> Tensor:
        if len(self.kernel) > min(observed.shape[2:]):
            raise ValueError(
                f"The kernel has {len(self.kernel)} pixels a side, and is larger than the image of "
                f"{observed.shape[3]}×{observed.shape[2]}. Check that the two are not swapped."
            )
        return F.pad(observed, [self.reach] * 4, "replicate")

    def visible(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        return x[..., self.reach : height - self.reach, self.reach : width - self.reach]
