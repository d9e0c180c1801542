"""Regularisers that add up a convex function of filter responses."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from maid_torch.imaging.cosine import power_spectra
from maid_torch.imaging.regularizers.base import Regularizer
from maid_torch.imaging.ridges import ridge_sum
from maid_torch.imaging.ridges.base import RidgeSum, curvature, inverse_root
from maid_torch.imaging.ridges.filter_bank import correlate
from maid_torch.runtime.prepared import once
from maid_torch.solvers.rows import Operator

_SPECTRUM_STRIDE = 4  # The mean curvature is taken from this grid of pixels.


class RidgeRegularizer(Regularizer):
    """``Σₖ weightₖ smoothingₖ Σ ψₖ(kernelₖ ⋆ x / smoothingₖ)``, with a reflected border.

    The potential ``ψ(u)`` is ``√(1 + u²) − bend/√(1 + u²)``, which is convex for bends in [−1, ½].
    """

    def __init__(self, experts: int, min_smoothing: float, channels: int, sigma: float) -> None:
        super().__init__(channels, sigma)
        if not 1 <= experts <= 4096:
            raise ValueError(f"The number of `experts` must be from 1 to 4096, not {experts}.")
        if not 0 <= min_smoothing < math.inf:
            raise ValueError(
                f"`min_smoothing` must be finite and not negative, not {min_smoothing}."
            )
        self.min_smoothing = min_smoothing
        self.log_scale = nn.Parameter(torch.tensor(math.log(0.1 / experts)))
        self.log_weights = nn.Parameter(torch.zeros(experts))
        self.log_smoothing = nn.Parameter(torch.full((experts,), -6.0))

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"min_smoothing": self.min_smoothing}

    @abstractmethod
    def kernels(self) -> Tensor:
        """Return the kernels, shape ``(K, C, k, k)``."""

    def bends(self) -> Tensor | None:
        """Return the potentials' bends, shape ``(K, 1, 1)``, or ``None`` if all are zero."""
        return None

    def ridges(self) -> tuple[Tensor, Tensor]:
        """Return the kernels that give ``u``, and the gains on ``ψ``."""
        smoothing = self.scale * (self.min_smoothing + self.log_smoothing.exp())
        weights = self.scale * (self.log_scale + self.log_weights).exp()
        return self.kernels() / smoothing.view(-1, 1, 1, 1), weights * smoothing

    def forward(self, x: Tensor) -> Tensor:
        self.check(x)
        (kernels, gains), bends = self.ridges(), self.bends()
        roots = (correlate(x, kernels).square() + 1).sqrt()
        return (roots if bends is None else roots - bends / roots).sum((2, 3)) @ gains

    @torch.no_grad()
    def gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._sum(x).gradient(x)

    @torch.no_grad()
    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        return self._sum(x).hessian(x)

    def slope(self, x: Tensor, v: Tensor, *data: Tensor) -> Tensor:
        self.check(x)
        (kernels, gains), bends = self.ridges(), self.bends()
        # These are its derivatives in the kernels and the bends. Autograd takes them from there.
        with torch.no_grad():
            ridges = ridge_sum(kernels, gains, bends, x)
            through_u, through_w, through_bends = ridges.slope_derivatives(x, v)
        slopes = (kernels * through_w + (kernels - kernels.detach()) * through_u).sum((1, 2, 3))
        if bends is not None:
            slopes = slopes + (bends - bends.detach()).flatten() * through_bends
        return slopes @ gains

    @torch.no_grad()
    def spectrum(self, x: Tensor) -> Tensor:
        ridges, size = self._sum(x), x.shape[2:]
        u = correlate(x, ridges.kernels, stride=_SPECTRUM_STRIDE)
        curvatures = ridges.gains * curvature(inverse_root(u), ridges.bends).mean((2, 3))
        spectra = once((ridges, size), lambda: power_spectra(ridges.kernels, *size))
        return spectra(curvatures)

    def _sum(self, x: Tensor) -> RidgeSum:
        self.check(x)
        return once((self, x.dtype), lambda: ridge_sum(*self.ridges(), self.bends(), x))


def random_kernels(count: int, channels: int, size: int) -> nn.Parameter:
    """Return kernels near unit norm, where a step in one weighs as much as in a logarithm."""
    if not (3 <= size <= 31 and size % 2):
        raise ValueError(f"`kernel_size` must be odd and from 3 to 31, not {size}.")
    return nn.Parameter(torch.randn(count, channels, size, size) * (1.4 / size / channels**0.5))


def centred(kernels: Tensor) -> Tensor:
    return kernels - kernels.mean((2, 3), keepdim=True)


def normalized(kernels: Tensor) -> Tensor:
    return kernels / torch.linalg.vector_norm(kernels, dim=(1, 2, 3), keepdim=True)
