"""A ridge sum's derivatives by PyTorch's own operations, for any device."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from maid_torch.imaging.ridges.base import FLIPS, RidgeSum
from maid_torch.imaging.ridges.filter_bank import FilterBank, filter_bank
from maid_torch.solvers.rows import Operator


class PortableSum(RidgeSum):
    """Two convolutions, and a few passes over the responses between them."""

    def values(self, x: Tensor) -> Tensor:
        bank, (_, gains, potential) = self._analysis, self.spelt_out
        sums = [potential.value(bank.analyse(part)).sum((2, 3)) for part in bank.blocks(x)]
        return torch.cat(sums) @ gains

    def gradient(self, x: Tensor) -> Tensor:
        return self._filtered(x, lambda u, _: self.spelt_out[2].slope(u))

    def hessian(self, x: Tensor) -> Operator:
        bank, potential = self._analysis, self.spelt_out[2]
        curvatures = [potential.curvature(bank.analyse(part)) for part in bank.blocks(x)]
        return lambda v: self._filtered(v, lambda w, index: w.mul_(curvatures[index]))

    def summed_curvatures(self, x: Tensor, weights: Tensor) -> Tensor:
        bank, (_, gains, potential) = self._analysis, self.spelt_out
        mixing = weights.repeat(len(gains) // len(weights)).view(1, -1, 1, 1)
        curvatures = (potential.curvature(bank.analyse(part)) for part in bank.blocks(x))
        return torch.cat([torch.conv2d(part, mixing) for part in curvatures])

    def slope_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        bank, (kernels, gains, potential) = self._analysis, self.spelt_out
        through_u, through_w = torch.zeros_like(kernels), torch.zeros_like(kernels)
        through_shapes = torch.zeros_like(gains)
        for image, direction in zip(bank.blocks(x), bank.blocks(v), strict=True):
            u, w = bank.analyse(image), bank.analyse(direction)
            if potential.shapes is not None:
                through_shapes += potential.slope_by_shape(u.clone()).mul_(w).sum((0, 2, 3))
            through_u += bank.kernel_gradient(image, w.mul_(potential.curvature(u.clone())))
            through_w += bank.kernel_gradient(direction, potential.slope(u))
        if self.mirrored:
            through_u, through_w = _unflipped(through_u), _unflipped(through_w)
        return through_u, through_w, through_shapes.view(-1, len(self.kernels)).sum(0)

    @cached_property
    def _analysis(self) -> FilterBank:
        return filter_bank(self.spelt_out[0], self.mirrored)

    @cached_property
    def _synthesis(self) -> FilterBank:
        """The filters with the gains in them, which saves a pass."""
        kernels, gains, _ = self.spelt_out
        return filter_bank(kernels * gains.view(-1, 1, 1, 1), self.mirrored)

    def _filtered(self, x: Tensor, change: Callable[[Tensor, int], Tensor]) -> Tensor:
        """Filter each block, ``change`` its responses, and filter them back."""
        parts = [
            self._synthesis.synthesise(change(self._analysis.analyse(part), index))
            for index, part in enumerate(self._analysis.blocks(x))
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts)


def _unflipped(derivatives: Tensor) -> Tensor:
    pairs = zip(derivatives.chunk(len(FLIPS)), FLIPS, strict=True)
    return torch.stack([part.flip(axes) for part, axes in pairs]).sum(0)
