"""Regularisers that add up a function of filter responses."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from maid_torch.imaging.cosine import opponent_colours, power_spectra, turned
from maid_torch.imaging.regularizers.base import Regularizer
from maid_torch.imaging.ridges import ridge_sum
from maid_torch.imaging.ridges.base import FLIPS, Ridges, RidgeSum
from maid_torch.imaging.ridges.cells import CELL
from maid_torch.imaging.ridges.filter_bank import sampled
from maid_torch.imaging.ridges.potentials import Bent
from maid_torch.runtime.prepared import cached
from maid_torch.solvers.rows import Operator

_SPECTRUM_STRIDE = 4  # The mean curvature is taken from this grid of pixels, or a coarser one,
_SPECTRUM_SIDE = 32  # with about this many points a side.
_SMOOTHING = 3  # pixels, over which the stiffness is averaged
_START_NORM = 0.4  # The smaller a raw kernel is, the further a step turns it.


class RidgeRegularizer(Regularizer):
    """A regulariser that is a sum of :class:`Ridges`, with closed forms for its derivatives."""

    @abstractmethod
    def kernels(self) -> Tensor:
        """Return the kernels, shape ``(K, C, k, k)``."""

    @abstractmethod
    def ridges(self) -> Ridges:
        """Return the sum that the weights stand for."""

    def _thresholds(self, prepared: Sequence[Tensor]) -> Tensor | None:
        """Return the thresholds of :class:`Ridges` among what ``prepare`` gave, if any."""
        return None

    def forward(self, x: Tensor, *prepared: Tensor) -> Tensor:
        self.check(x)
        return self.ridges().energies(x, self._thresholds(prepared))

    @torch.no_grad()
    def without_graph(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._sum(x).values(x, self._thresholds(data))

    @torch.no_grad()
    def gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._sum(x).gradient(x, self._thresholds(data))

    @torch.no_grad()
    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        return self._sum(x).hessian(x, self._thresholds(data))

    def slope(self, x: Tensor, v: Tensor, *data: Tensor) -> Tensor:
        # The closed forms give its derivatives in what the sum is made of. Autograd goes on.
        summed, unused = self._prepared(x)
        ridges = unused.pop() if unused else self.ridges()  # A backward pass uses their graph up.
        kernels, shapes = ridges.kernels, ridges.potential.shapes
        thresholds = self._thresholds(data)
        if any(part is not None and part.requires_grad for part in (kernels, ridges.gains, shapes)):
            with torch.no_grad():
                by_u, by_w, by_shape = summed.slope_derivatives(x, v, thresholds)
                by_gains = (summed.kernels * by_w).sum((1, 2, 3))
                by_kernels = (by_u + by_w).mul_(summed.gains.view(-1, 1, 1, 1))
            total = ridges.gains @ by_gains + _change(kernels, by_kernels)
            if shapes is not None:
                total = total + _change(shapes, by_shape * summed.gains)
        else:
            total = (self.gradient(x, *data) * v).sum()
        if thresholds is None or not thresholds.requires_grad:
            return total
        with torch.no_grad():
            by_thresholds = summed.slope_by_thresholds(x, v, thresholds)
        return total + _change(thresholds, by_thresholds)

    @torch.no_grad()
    def spectrum(self, x: Tensor, *prepared: Tensor) -> Tensor:
        ridges, size = self._sum(x), x.shape[2:]
        stride = max(_SPECTRUM_STRIDE, min(size) // _SPECTRUM_SIDE)
        if (thresholds := self._thresholds(prepared)) is None:
            u = sampled(x, ridges.kernels, ridges.mirrored, stride)
        else:
            cells = stride // CELL
            u = sampled(x, ridges.kernels, ridges.mirrored, cells * CELL)
            u /= thresholds[:, : len(ridges.kernels), ::cells, ::cells]
        curvatures = ridges.gains * ridges.potential.curvature(u).mean((2, 3))
        if ridges.mirrored:  # Its flips see about the same, and add the same to the diagonal.
            curvatures = len(FLIPS) * curvatures.clamp_(min=0)
        return cached((ridges, size), lambda: power_spectra(self._turned(ridges), *size))(
            curvatures
        )

    @torch.no_grad()
    def stiffness(self, x: Tensor, *prepared: Tensor) -> Tensor | None:
        if not self.concavity:  # Convex ridges vary less, and it would save no more than it costs.
            return None
        ridges = self._sum(x)
        weights = ridges.gains * self._turned(ridges).square().sum((2, 3)).T
        thresholds = self._thresholds(prepared)
        rows = [ridges.summed_curvatures(x, row, thresholds) for row in weights]
        summed = torch.cat(rows, 1).clamp_(min=0)
        return F.avg_pool2d(summed, _SMOOTHING, 1, _SMOOTHING // 2, count_include_pad=False)

    def colour_axes(self, like: Tensor) -> Tensor | None:
        """Most kernels come to see either brightness or one colour contrast."""
        key = "colours", like.dtype, like.device
        return (
            cached(key, lambda: opponent_colours().to(like), constant=True)
            if self.channels == 3
            else None
        )

    def _turned(self, ridges: Ridges) -> Tensor:
        axes = self.colour_axes(ridges.kernels)
        return ridges.kernels if axes is None else turned(ridges.kernels, axes)

    def _sum(self, x: Tensor) -> RidgeSum:
        return self._prepared(x)[0]

    def _prepared(self, x: Tensor) -> tuple[RidgeSum, list[Ridges]]:
        """Return the sum for images like ``x``, and the ridges with their graph to the weights."""

        def build() -> tuple[RidgeSum, list[Ridges]]:
            with torch.enable_grad():
                ridges = self.ridges()
            return ridge_sum(ridges, x), [ridges]

        self.check(x)
        return cached((self, self.sigma, x.dtype), build)


def _change(part: Tensor, derivative: Tensor) -> Tensor:
    """Return a zero that has this derivative in ``part``."""
    linear = part.flatten() @ derivative.flatten()
    return linear - linear.detach()


class SmoothedRidges(RidgeRegularizer):
    """``Σₖ weightₖ smoothingₖ Σ ψₖ(kernelₖ ⋆ x / smoothingₖ)``, for a convex ψ."""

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

    def bends(self) -> Tensor | None:
        """Return the potentials' bends, shape ``(K, 1, 1)``, or ``None`` if all are zero."""
        return None

    def ridges(self) -> Ridges:
        smoothing = self.min_smoothing + self.log_smoothing.exp()
        weights = (self.log_scale + self.log_weights).exp()
        if self.scale != 1:
            smoothing, weights = self.scale * smoothing, self.scale * weights
        kernels = self.kernels() / smoothing.view(-1, 1, 1, 1)
        return Ridges(kernels, weights * smoothing, Bent(self.bends()))


def random_kernels(count: int, channels: int, size: int) -> nn.Parameter:
    """Return kernels near unit norm, where a step in one weighs as much as in a logarithm."""
    if not (3 <= size <= 31 and size % 2):
        raise ValueError(f"`kernel_size` must be odd and from 3 to 31, not {size}.")
    return nn.Parameter(torch.randn(count, channels, size, size) * (1.4 / size / channels**0.5))


def compact_kernels(count: int, channels: int, size: int, width: float) -> Tensor:
    """Return noise under a Gaussian window, whose ``width`` is a part of the kernel's side."""
    bell = (-0.5 * (torch.linspace(-0.5, 0.5, max(size, 1)) / width) ** 2).exp()
    return _START_NORM * normalized(random_kernels(count, channels, size).data * bell.outer(bell))


def centred(kernels: Tensor) -> Tensor:
    return kernels - kernels.mean((2, 3), keepdim=True)


def normalized(kernels: Tensor) -> Tensor:
    return kernels / torch.linalg.vector_norm(kernels, dim=(1, 2, 3), keepdim=True)
