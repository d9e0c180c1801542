"""Operators that act on neighbouring pixels."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.imaging.cosine import frequencies
from maid_torch.imaging.noise import white_noise
from maid_torch.imaging.operators.base import ForwardOperator


class Blur(ForwardOperator):
    """A Gaussian blur of standard deviation ``width`` pixels, with a mirrored border."""

    local = any_size = True

    def __init__(self, width: float = 1.5) -> None:
        super().__init__()
        if not 0 < width <= 8:
            raise ValueError(f"The blur's width must be above 0 and at most 8 pixels, not {width}.")
        self.width = width
        radius = math.ceil(3 * width)
        taps = [math.exp(-0.5 * (i / width) ** 2) for i in range(-radius, radius + 1)]
        self._taps = [tap / sum(taps) for tap in taps]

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

    def first_guess(self, observed: Tensor) -> Tensor:
        return observed

    def spectrum(self, x: Tensor) -> Tensor:
        down, across = (frequencies(size, x) for size in x.shape[2:])
        return (-(self.width**2) * (down[:, None].square() + across.square())).exp()


class Downsampling(ForwardOperator):
    """Super-resolution: each measured pixel is the mean of ``factor × factor`` pixels."""

    local = any_size = True

    def __init__(self, factor: int = 2) -> None:
        super().__init__()
        if not 2 <= factor <= 8:
            raise ValueError(f"The factor must be from 2 to 8, not {factor}.")
        self.factor = factor

    def arguments(self) -> dict[str, Any]:
        return {"factor": self.factor}

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[2] % self.factor or x.shape[3] % self.factor:
            raise ValueError(
                f"The image size {x.shape[3]}×{x.shape[2]} is not a multiple of {self.factor}."
            )
        return F.avg_pool2d(x, self.factor)

    def adjoint(self, y: Tensor) -> Tensor:
        blocks = y[:, :, :, None, :, None].expand(-1, -1, -1, self.factor, -1, self.factor)
        return blocks.flatten(4).flatten(2, 3) / self.factor**2

    def first_guess(self, observed: Tensor) -> Tensor:
        return F.interpolate(observed, scale_factor=self.factor, mode="bicubic")

    def spectrum(self, x: Tensor) -> Tensor:
        down, across = (
            (torch.sinc(self.factor * cycles) / torch.sinc(cycles)).square()
            for cycles in (frequencies(size, x) / (2 * math.pi) for size in x.shape[2:])
        )
        return down[:, None] * across / self.factor**2


class Inpainting(ForwardOperator):
    """Keeps a seeded random share ``kept`` of the pixels, and makes the others exactly zero."""

    local = any_size = True

    def __init__(self, kept: float = 0.5) -> None:
        super().__init__()
        if not 0 < kept < 1:
            raise ValueError(f"The share of pixels kept must be between 0 and 1, not {kept}.")
        self.kept = kept
        self._mask: Tensor | None = None

    def arguments(self) -> dict[str, Any]:
        return {"kept": self.kept}

    def mask(self, x: Tensor) -> Tensor:
        """Return which pixels of an image of this size are known."""
        if self._mask is None or self._mask.shape != x.shape[2:] or self._mask.device != x.device:
            self._mask = (torch.special.ndtr(white_noise(x.shape[2:], 7)) < self.kept).to(x.device)
        return self._mask

    def forward(self, x: Tensor) -> Tensor:
        return x * self.mask(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def simulate(self, x: Tensor, noise: Callable[[Tensor], Tensor]) -> Tensor:
        return self.forward(noise(x))

    def first_guess(self, observed: Tensor) -> Tensor:
        known = self.mask(observed)
        total, count = (F.avg_pool2d(v, 5, 1, 2) for v in (observed, known[None].to(observed)))
        return torch.where(known, observed, torch.where(count > 0, total / count, 0.5))

    def spectrum(self, x: Tensor) -> float:
        return self.kept

    def matching(self, observed: Tensor) -> Self:
        operator = type(self)(self.kept)
        operator._mask = (observed != 0).any(0).any(0)
        return operator
