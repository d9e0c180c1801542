"""Regularisers that add up a convex function of filter responses, and their tuned derivatives."""

from abc import abstractmethod

import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.imaging.cosine import power_spectra
from maid_torch.imaging.filter_bank import FilterBank, filter_bank, reflect
from maid_torch.imaging.regularizers.base import Regularizer
from maid_torch.solvers.rows import Operator

_SPECTRUM_STRIDE = 4  # The mean curvature is taken from this grid of pixels.


class RidgeRegularizer(Regularizer):
    """``Σₖ gainₖ Σ √(1 + (kernelₖ ⋆ x)²)``, for positive gains and a reflected border."""

    @abstractmethod
    def ridges(self) -> tuple[Tensor, Tensor]:
        """Return the kernels, ``(K, C, k, k)``, and the gains, ``(K,)``."""

    def forward(self, x: Tensor) -> Tensor:
        self.check(x)
        kernels, gains = self.ridges()
        responses = F.conv2d(reflect(x, kernels.shape[-1] // 2), kernels)
        return (responses.square() + 1).sqrt().sum((2, 3)) @ gains

    @torch.no_grad()
    def gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        self.check(x)
        analysis, synthesis = self._banks()
        extended = analysis.extend(x)
        for block in analysis.blocks(x):
            u = analysis.analyse(extended[block])
            extended[block] = synthesis.synthesise(u.mul_(_inverse_root(u)))
        return synthesis.fold(extended)

    @torch.no_grad()
    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        analysis, synthesis = self._banks()
        extended, blocks = analysis.extend(x), analysis.blocks(x)
        curvatures = [_inverse_root(analysis.analyse(extended[b])).pow_(3) for b in blocks]

        def product(v: Tensor) -> Tensor:
            extended = analysis.extend(v)
            for block, curvature in zip(blocks, curvatures, strict=True):
                responses = analysis.analyse(extended[block])
                extended[block] = synthesis.synthesise(responses.mul_(curvature))
            return synthesis.fold(extended)

        return product

    def slope(self, x: Tensor, v: Tensor, *data: Tensor) -> Tensor:
        if v.requires_grad:
            return super().slope(x, v)
        kernels, gains = self.ridges()
        with torch.no_grad():
            # The slope is Σ gain·ψ'(u)·w, with u and w the responses to x and to v.
            bank = filter_bank(kernels)
            through_u, through_w = torch.zeros_like(kernels), torch.zeros_like(kernels)
            for block in bank.blocks(x):
                image, direction = bank.extend(x[block]), bank.extend(v[block])
                u, w = bank.analyse(image), bank.analyse(direction)
                inverse_root = _inverse_root(u)
                through_w += bank.kernel_gradient(direction, u.mul_(inverse_root))
                through_u += bank.kernel_gradient(image, w.mul_(inverse_root.pow_(3)))
        change = kernels - kernels.detach()
        return (kernels * through_w + change * through_u).sum((1, 2, 3)) @ gains

    @torch.no_grad()
    def spectrum(self, x: Tensor) -> Tensor:
        kernels, gains = self.ridges()
        u = F.conv2d(reflect(x, kernels.shape[-1] // 2), kernels, stride=_SPECTRUM_STRIDE)
        curvatures = gains * _inverse_root(u).pow_(3).mean((2, 3))
        return torch.tensordot(curvatures, power_spectra(kernels, *x.shape[2:]), 1)

    def _banks(self) -> tuple[FilterBank, FilterBank]:
        """Return the filters, and the same with the gains in them, which saves a pass."""
        kernels, gains = self.ridges()
        return filter_bank(kernels), filter_bank(kernels * gains.view(-1, 1, 1, 1))


def _inverse_root(u: Tensor) -> Tensor:
    """Return ``1/√(1 + u²)``. The potential's slope is u times this, its curvature the cube."""
    return torch.addcmul(u.new_ones(()), u, u).rsqrt_()
