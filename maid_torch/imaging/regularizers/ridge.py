"""Regularisers that add up a convex function of filter responses, and their tuned derivatives."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from maid_torch.imaging.cosine import power_spectra
from maid_torch.imaging.filter_bank import FilterBank, correlate, filter_bank
from maid_torch.imaging.regularizers.base import Regularizer
from maid_torch.solvers.rows import Operator

_SPECTRUM_STRIDE = 4  # The mean curvature is taken from this grid of pixels.


class RidgeRegularizer(Regularizer):
    """``Σₖ weightₖ smoothingₖ Σ ψₖ(kernelₖ ⋆ x / smoothingₖ)``, with a reflected border.

    With ``r = 1/√(1 + u²)``, the potential is ``ψ(u) = 1/r − bend·r``. Its derivatives are
    ``u r (1 + bend·r²)`` and ``r³ (1 − 2 bend + 3 bend·r²)``: it is convex for bends in [−1, ½].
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
        self.check(x)
        (analysis, synthesis), bends = self._banks(), self.bends()
        extended = analysis.extend(x)
        for block in analysis.blocks(x):
            u = analysis.analyse(extended[block])
            extended[block] = synthesis.synthesise(_slope(u, _inverse_root(u), bends))
        return synthesis.fold(extended)

    @torch.no_grad()
    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        (analysis, synthesis), bends = self._banks(), self.bends()
        extended, blocks = analysis.extend(x), analysis.blocks(x)
        curvatures = [
            _curvature(_inverse_root(analysis.analyse(extended[b])), bends) for b in blocks
        ]

        def product(v: Tensor) -> Tensor:
            extended = analysis.extend(v)
            for block, curvature in zip(blocks, curvatures, strict=True):
                responses = analysis.analyse(extended[block])
                extended[block] = synthesis.synthesise(responses.mul_(curvature))
            return synthesis.fold(extended)

        return product

    def slope(self, x: Tensor, v: Tensor, *data: Tensor) -> Tensor:
        # The slope is Σ gain·ψ'(u)·w, with u and w the responses to x and to v. The loop finds its
        # derivatives in the kernels and the bends, and autograd takes them on to the parameters.
        (kernels, gains), bends = self.ridges(), self.bends()
        with torch.no_grad():
            bank = filter_bank(kernels)
            through_u, through_w = torch.zeros_like(kernels), torch.zeros_like(kernels)
            through_bends = torch.zeros_like(gains)
            for block in bank.blocks(x):
                image, direction = bank.extend(x[block]), bank.extend(v[block])
                u, w = bank.analyse(image), bank.analyse(direction)
                r = _inverse_root(u)
                if bends is not None:
                    through_bends += r.pow(3).mul_(u).mul_(w).sum((0, 2, 3))
                through_u += bank.kernel_gradient(image, w.mul_(_curvature(r.clone(), bends)))
                through_w += bank.kernel_gradient(direction, _slope(u, r, bends))
        slopes = (kernels * through_w + (kernels - kernels.detach()) * through_u).sum((1, 2, 3))
        if bends is not None:
            slopes = slopes + (bends - bends.detach()).flatten() * through_bends
        return slopes @ gains

    @torch.no_grad()
    def spectrum(self, x: Tensor) -> Tensor:
        kernels, gains = self.ridges()
        u = correlate(x, kernels, stride=_SPECTRUM_STRIDE)
        curvatures = gains * _curvature(_inverse_root(u), self.bends()).mean((2, 3))
        return torch.tensordot(curvatures, power_spectra(kernels, *x.shape[2:]), 1)

    def _banks(self) -> tuple[FilterBank, FilterBank]:
        """Return the filters, and the same with the gains in them, which saves a pass."""
        kernels, gains = self.ridges()
        return filter_bank(kernels), filter_bank(kernels * gains.view(-1, 1, 1, 1))


def random_kernels(count: int, channels: int, size: int) -> nn.Parameter:
    """Return kernels near unit norm, where a step in one weighs as much as in a logarithm."""
    if not (3 <= size <= 31 and size % 2):
        raise ValueError(f"`kernel_size` must be odd and from 3 to 31, not {size}.")
    return nn.Parameter(torch.randn(count, channels, size, size) * (1.4 / size / channels**0.5))


def centred(kernels: Tensor) -> Tensor:
    return kernels - kernels.mean((2, 3), keepdim=True)


def normalized(kernels: Tensor) -> Tensor:
    return kernels / torch.linalg.vector_norm(kernels, dim=(1, 2, 3), keepdim=True)


def _inverse_root(u: Tensor) -> Tensor:
    return torch.addcmul(u.new_ones(()), u, u).rsqrt_()


def _slope(u: Tensor, r: Tensor, bends: Tensor | None) -> Tensor:
    """Return ψ'(u), using up both tensors."""
    u.mul_(r)
    return u if bends is None else u.addcmul_(r.square_().mul_(u), bends)


def _curvature(r: Tensor, bends: Tensor | None) -> Tensor:
    """Return ψ''(u), using up ``r``."""
    if bends is None:
        return r.pow_(3)
    return (r * r).mul_(3 * bends).add_(1 - 2 * bends).mul_(r.pow_(3))
