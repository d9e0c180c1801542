"""Super-resolution."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.imaging.cosine import frequencies
from maid_torch.imaging.operators.base import ForwardOperator


class Downsampling(ForwardOperator):
    """Super-resolution: each measured pixel is the mean of ``factor × factor`` pixels.

    Calling it returns images whose sides are ``factor`` times shorter.

    Example:
        >>> Downsampling(2)(torch.tensor([[[[0.0, 1.0], [2.0, 3.0]]]]))
        tensor([[[[1.5000]]]])
    """

    local = any_size = shows_noise = True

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
