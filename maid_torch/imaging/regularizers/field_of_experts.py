"""The convex Field of Experts."""

from typing import Any

from torch import Tensor

from maid_torch.imaging.regularizers.ridge import (
    RidgeRegularizer,
    centred,
    normalized,
    random_kernels,
)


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
        super().__init__(experts, min_smoothing, channels, sigma)
        self.normalize = normalize
        self.raw_kernels = random_kernels(experts, channels, kernel_size)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "experts": len(self.raw_kernels),
            "kernel_size": self.raw_kernels.shape[-1],
            "normalize": self.normalize,
        }

    def kernels(self) -> Tensor:
        return normalized(centred(self.raw_kernels)) if self.normalize else self.raw_kernels
