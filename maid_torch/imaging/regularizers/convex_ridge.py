"""The convex ridge regulariser (Goujon et al., arXiv:2211.12461)."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from maid_torch.imaging.regularizers.ridge import (
    SmoothedRidges,
    centred,
    normalized,
    random_kernels,
)

_COPIES = 4


class ConvexRidge(SmoothedRidges):
    """A bank of composed convolutions, each channel with a learned convex potential.

    The first layer has zero mean and each composed kernel unit norm. A channel's potential has a
    learned weight, width and bend: from flat at the bottom, through the Field of Experts' smoothed
    absolute value, to nearly Huber's function.

    Calling it with ``(B, C, H, W)`` images returns their ``(B,)`` energies.

    Args:
        widths: The channels after each convolution.
        kernel_size: The side of each convolution, which must be odd.
        symmetric: Use each kernel four times: as it is, transposed, and both of those mirrored.
            The last width counts the copies. Fewer free weights need fewer images.
        min_smoothing: The least width of a potential.
        channels: 1 for grey images, 3 for colour.
        sigma: The noise level that the regulariser is meant for.

    Example:
        >>> model, noise = ConvexRidge((4, 8), 3), 0.1 * torch.randn(2, 1, 16, 16)
        >>> model(noise) > model(0 * noise)
        tensor([True, True])
    """

    def __init__(
        self,
        widths: Sequence[int] = (4, 8, 64),
        kernel_size: int = 5,
        *,
        symmetric: bool = False,
        min_smoothing: float = 0.003,
        channels: int = 1,
        sigma: float = 0.1,
    ) -> None:
        copies = _COPIES if symmetric else 1
        if not widths or min(widths) < 1 or widths[-1] % copies:
            raise ValueError(
                f"`widths` must be positive, and the last a multiple of {copies}, not {widths}."
            )
        super().__init__(widths[-1], min_smoothing, channels, sigma)
        self.widths, self.symmetric = list(widths), symmetric
        sizes = zip([*widths[:-1], widths[-1] // copies], [channels, *widths[:-1]], strict=True)
        self.layers = nn.ParameterList(random_kernels(*size, kernel_size) for size in sizes)
        self.raw_bends = nn.Parameter(torch.ones(widths[-1], 1, 1))

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "widths": self.widths,
            "kernel_size": self.layers[0].shape[-1],
            "symmetric": self.symmetric,
        }

    def kernels(self) -> Tensor:
        first, *others = self.layers
        kernels = centred(first)
        for layer in others:
            kernels = F.conv_transpose2d(layer, kernels)
        kernels = normalized(kernels)
        if self.symmetric:
            kernels = torch.cat([kernels, kernels.mT])
            kernels = torch.cat([kernels, kernels.flip(3)])
        return kernels

    def bends(self) -> Tensor:
        return 0.75 * self.raw_bends.sin() - 0.25
