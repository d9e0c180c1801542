"""An input-convex network (Amos et al., 2017). Autograd supplies all its derivatives."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from maid_torch.imaging.regularizers.base import Regularizer
from maid_torch.imaging.regularizers.ridge import centred, normalized, random_kernels
from maid_torch.imaging.ridges.filter_bank import correlate

_SMOOTHING = 0.01


class InputConvexNetwork(Regularizer):
    """Two layers: smoothed absolute values of filter responses, then rectified mixtures of them.

    The mixing weights and the output weights are exponentials, and the rectifier is convex and
    increasing. So the whole is convex in the image, whatever the parameters.

    Calling it with ``(B, C, H, W)`` images returns their ``(B,)`` energies.

    Args:
        width: The channels of each layer.
        kernel_size: The side of the first layer's kernels, which must be odd.
        channels: 1 for grey images, 3 for colour.
        sigma: The noise level that the regulariser is meant for.

    Example:
        >>> model, noise = InputConvexNetwork(4, 3), 0.1 * torch.randn(2, 1, 16, 16)
        >>> model(noise) > model(0 * noise)
        tensor([True, True])
    """

    def __init__(
        self, width: int = 12, kernel_size: int = 5, *, channels: int = 1, sigma: float = 0.1
    ) -> None:
        super().__init__(channels, sigma)
        if not 1 <= width <= 1024:
            raise ValueError(f"`width` must be from 1 to 1024, not {width}.")
        self.raw_kernels = random_kernels(width, channels, kernel_size)
        self.mixing = nn.Parameter(2 * torch.eye(width) + 0.1 * torch.randn(width, width))
        self.thresholds = nn.Parameter(torch.zeros(width))  # in units of the smoothing
        self.log_weights = nn.Parameter(torch.full((width,), math.log(0.1 / width)))

    def arguments(self) -> dict[str, Any]:
        width, _, kernel_size, _ = self.raw_kernels.shape
        return super().arguments() | {"width": width, "kernel_size": kernel_size}

    def forward(self, x: Tensor) -> Tensor:
        self.check(x)
        unit = self.scale * _SMOOTHING
        kernels = normalized(centred(self.raw_kernels)) / unit
        features = _soft_abs(correlate(x, kernels))
        mixed = self.mixing.softmax(1) @ features.flatten(2) - self.thresholds[:, None]
        rectified = (mixed + _soft_abs(mixed)).sum(2) / 2
        return self.scale * unit * rectified @ self.log_weights.exp()


def _soft_abs(u: Tensor) -> Tensor:
    return (u.square() + 1).sqrt()
