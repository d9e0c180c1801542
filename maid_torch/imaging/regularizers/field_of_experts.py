"""The convex Field of Experts."""

from typing import Any

import torch
from torch import Tensor

from maid_torch.imaging.cosine import high_pass
from maid_torch.imaging.regularizers.ridge import (
    SmoothedRidges,
    compact_kernels,
    normalized,
    random_kernels,
)
from maid_torch.runtime.prepared import cached

_START_WIDTH = 0.2  # of the window on the first kernels, as a part of their side


class FieldOfExperts(SmoothedRidges):
    """``exp(log_scale) · Σₖ exp(log_weightsₖ) Σ √((kernelₖ ⋆ x)² + smoothingₖ²)``.

    Calling it with ``(B, C, H, W)`` images returns their ``(B,)`` energies.

    Args:
        experts: The number of kernels.
        kernel_size: Their side, which must be odd.
        normalize: Give each kernel zero mean and unit norm, and learn it through a high pass.
        min_smoothing: The smoothing is this plus ``exp(log_smoothing)``. Together with
            ``normalize`` it keeps the denoising problem well conditioned throughout training.
        channels: 1 for grey images, 3 for colour.
        sigma: The noise level that the regulariser is meant for.

    Example:
        >>> model, noise = FieldOfExperts(8, 5), 0.1 * torch.randn(2, 1, 16, 16)
        >>> model(noise) > model(0 * noise)
        tensor([True, True])
    """

    def __init__(
        self,
        experts: int = 30,
        kernel_size: int = 7,
        *,
        normalize: bool = True,
        min_smoothing: float = 0.003,
        channels: int = 1,
        sigma: float = 0.1,
    ) -> None:
        super().__init__(experts, min_smoothing, channels, sigma)
        self.raw_kernels = (
            torch.nn.Parameter(compact_kernels(experts, channels, kernel_size, _START_WIDTH))
            if normalize
            else random_kernels(experts, channels, kernel_size)
        )
        self.emphasis: Tensor | None
        self.register_buffer("emphasis", high_pass(kernel_size) if normalize else None)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "experts": len(self.raw_kernels),
            "kernel_size": self.raw_kernels.shape[-1],
            "normalize": self.emphasis is not None,
        }

    def kernels(self) -> Tensor:
        raw = self.raw_kernels
        if (emphasis := self.emphasis) is None:
            return raw
        # What the matrix gives has a mean of zero, since each of its rows has.
        key = self, emphasis.dtype, emphasis.device
        matrix = cached(key, lambda: emphasis - emphasis.mean(1, keepdim=True), constant=True)
        return normalized((raw.flatten(2) @ matrix).view_as(raw))
