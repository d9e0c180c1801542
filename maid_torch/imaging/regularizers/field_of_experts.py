"""The convex Field of Experts."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from maid_torch.imaging.regularizers.ridge import RidgeRegularizer


class FieldOfExperts(RidgeRegularizer):
    """``exp(log_scale) · Σₖ exp(log_weightsₖ) Σ √((kernelₖ ⋆ x)² + smoothingₖ²)``.

    Args:
        experts: The number of kernels.
        kernel_size: Their side, which must be odd.
        normalize: Give each kernel zero mean and unit norm.
        min_smoothing: The smoothing is this plus ``exp(log_smoothing)``. Together with
            ``normalize`` it keeps the denoising problem well conditioned throughout training.
        channels: 1 for grey images, 3 for colour.
        sigma: The noise level that the regulariser is meant for.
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
        super().__init__(channels, sigma)
        if experts < 1:
            raise ValueError(f"`experts` must be at least 1, not {experts}.")
        if kernel_size < 3 or kernel_size % 2 == 0:
            raise ValueError(f"`kernel_size` must be odd and at least 3, not {kernel_size}.")
        if not 0 <= min_smoothing < math.inf:
            raise ValueError(
                f"`min_smoothing` must be finite and not negative, not {min_smoothing}."
            )
        self.normalize = normalize
        self.min_smoothing = min_smoothing
        self.log_scale = nn.Parameter(torch.tensor(math.log(0.1 / experts)))
        self.log_weights = nn.Parameter(torch.zeros(experts))
        self.log_smoothing = nn.Parameter(torch.full((experts,), -6.0))
        # Near unit norm, a step in a kernel weighs about as much as a step in a logarithm.
        kernels = torch.randn(experts, channels, kernel_size, kernel_size)
        self.raw_kernels = nn.Parameter(kernels * (1.4 / math.sqrt(kernels[0].numel())))

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "experts": len(self.raw_kernels),
            "kernel_size": self.raw_kernels.shape[-1],
            "normalize": self.normalize,
            "min_smoothing": self.min_smoothing,
        }

    def kernels(self) -> Tensor:
        """Return the kernels, shape ``(experts, C, k, k)``."""
        if not self.normalize:
            return self.raw_kernels
        centred = self.raw_kernels - self.raw_kernels.mean((2, 3), keepdim=True)
        return centred / torch.linalg.vector_norm(centred, dim=(1, 2, 3), keepdim=True)

    def ridges(self) -> tuple[Tensor, Tensor]:
        smoothing = self.scale * (self.min_smoothing + self.log_smoothing.exp())
        weights = self.scale * (self.log_scale + self.log_weights).exp()
        return self.kernels() / smoothing.view(-1, 1, 1, 1), weights * smoothing
