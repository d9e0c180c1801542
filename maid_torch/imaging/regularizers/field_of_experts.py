"""The convex Field of Experts."""

from typing import Any

import torch
from torch import Tensor

from maid_torch.imaging.cosine import diagonal_operator, frequencies
from maid_torch.imaging.regularizers.ridge import (
    RidgeRegularizer,
    centred,
    normalized,
    random_kernels,
)

# A normalised kernel starts as noise under a Gaussian window.
_START_WIDTH = 0.2  # of the window, as a part of the kernel's side
_START_NORM = 0.4  # The smaller it is, the further a step turns the kernel.


class FieldOfExperts(RidgeRegularizer):
    """``exp(log_scale) · Σₖ exp(log_weightsₖ) Σ √((kernelₖ ⋆ x)² + smoothingₖ²)``.

    Args:
        experts: The number of kernels.
        kernel_size: Their side, which must be odd.
        normalize: Give each kernel zero mean and unit norm, and learn it through a high pass.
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
        self.raw_kernels = random_kernels(experts, channels, kernel_size)
        self.emphasis: Tensor | None
        self.register_buffer("emphasis", _high_pass(kernel_size) if normalize else None)
        if normalize:
            bell = (-0.5 * (torch.linspace(-0.5, 0.5, kernel_size) / _START_WIDTH) ** 2).exp()
            windowed = self.raw_kernels.data * bell.outer(bell)
            self.raw_kernels.data = _START_NORM * normalized(windowed)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "experts": len(self.raw_kernels),
            "kernel_size": self.raw_kernels.shape[-1],
            "normalize": self.emphasis is not None,
        }

    def kernels(self) -> Tensor:
        raw = self.raw_kernels
        if self.emphasis is None:
            return raw
        return normalized(centred((raw.flatten(2) @ self.emphasis).view_as(raw)))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        """Read stored weights that have no ``emphasis`` as having no filter."""
        if self.emphasis is not None and (raw := state.get(f"{prefix}raw_kernels")) is not None:
            identity = torch.eye(len(self.emphasis), dtype=raw.dtype, device=raw.device)
            state.setdefault(f"{prefix}emphasis", identity)
        super()._load_from_state_dict(state, prefix, *others)


def _high_pass(size: int) -> Tensor:
    """Return the matrix that scales each frequency of a flattened kernel by about its size.

    A photograph's amplitudes fall about as 1/frequency. This evens out the loss's curvature in a
    kernel's frequencies, so training takes fewer steps.
    """
    impulses = torch.eye(size * size).view(-1, size, size)
    laplacian = 1 - frequencies(size, impulses).cos()
    return diagonal_operator(((laplacian[:, None] + laplacian) / 2).sqrt())(impulses).flatten(1)
