"""A ridge sum's derivatives by PyTorch's own operations, for any device."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from maid_torch.imaging.ridges.base import FLIPS, RidgeSum, SlopeDerivatives
from maid_torch.imaging.ridges.cells import to_cells, to_pixels
from maid_torch.imaging.ridges.filter_bank import FilterBank, filter_bank
from maid_torch.solvers.rows import Operator

_Blocks = Iterator[tuple[Tensor, Tensor | None]]


class PortableSum(RidgeSum):
    """Two convolutions, and a few passes over the responses between them."""

    def values(self, x: Tensor, thresholds: Tensor | None = None) -> Tensor:
        _, gains, potential = self.spelt_out
        blocks = self._blocks(x, thresholds)
        sums = [_times(_times(potential.value(u), t), t).sum((2, 3)) for u, t in blocks]
        return _joined(sums) @ gains

    def gradient(self, x: Tensor, thresholds: Tensor | None = None) -> Tensor:
        slope = self.spelt_out[2].slope
        return self._synthesised(_times(slope(u), t) for u, t in self._blocks(x, thresholds))

    def hessian(self, x: Tensor, thresholds: Tensor | None = None) -> Operator:
        curvatures = [self.spelt_out[2].curvature(u) for u, _ in self._blocks(x, thresholds)]
        return lambda v: self._synthesised(
            w.mul_(part) for (w, _), part in zip(self._blocks(v), curvatures, strict=True)
        )

    def summed_curvatures(
        self, x: Tensor, weights: Tensor, thresholds: Tensor | None = None
    ) -> Tensor:
        curvature = self.spelt_out[2].curvature
        mixing = weights.repeat(self.filters // len(weights)).view(1, -1, 1, 1)
        return _joined([torch.conv2d(curvature(u), mixing) for u, _ in self._blocks(x, thresholds)])

    def squares(self, x: Tensor) -> Tensor:
        return _joined([to_cells(u.square_()) for u, _ in self._blocks(x)])

    def slope_derivatives(
        self, x: Tensor, v: Tensor, thresholds: Tensor | None = None
    ) -> SlopeDerivatives:
        bank, potential, parts = self._analysis, self.spelt_out[2], []
        for (image, t), (direction, _) in zip(self._cut(x, thresholds), self._cut(v), strict=True):
            image, direction = bank.shifts(image), bank.shifts(direction)
            u, w = bank.responses(image), bank.responses(direction)
            u = u if t is None else u.div_(t)
            if potential.shapes is None:
                by_shape = u.new_zeros(self.filters)
            else:
                by_shape = _times(potential.slope_by_shape(u.clone()), t).mul_(w).sum((0, 2, 3))
            slopes, curvatures = potential.slope_and_curvature(u)
            by_u = bank.kernel_gradient(image, w.mul_(curvatures))
            parts.append((by_u, bank.kernel_gradient(direction, _times(slopes, t)), by_shape))
        return self._by_kernel(*(sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)))

    def _by_kernel(self, by_u: Tensor, by_w: Tensor, by_shape: Tensor) -> SlopeDerivatives:
        """Add up the derivatives in the flips of each kernel."""
        if self.mirrored:
            by_u, by_w = _unflipped(by_u), _unflipped(by_w)
            by_shape = by_shape.unflatten(0, (len(FLIPS), -1)).sum(0)
        return SlopeDerivatives(by_u, by_w, by_shape)

    def slope_by_thresholds(self, x: Tensor, v: Tensor, thresholds: Tensor) -> Tensor:
        (_, gains, potential), parts = self.spelt_out, []
        for (u, _), (w, _) in zip(self._blocks(x, thresholds), self._blocks(v), strict=True):
            slopes, curvatures = potential.slope_and_curvature(u.clone())
            parts.append(to_cells(slopes.addcmul_(u, curvatures, value=-1).mul_(w)))
        return _joined(parts).mul_(gains.view(-1, 1, 1))

    @cached_property
    def _analysis(self) -> FilterBank:
        return filter_bank(self.spelt_out[0], self.mirrored)

    @cached_property
    def _synthesis(self) -> FilterBank:
        """The filters with the gains in them, which saves a pass."""
        kernels, gains, _ = self.spelt_out
        return filter_bank(kernels * gains.view(-1, 1, 1, 1), self.mirrored)

    def _cut(self, x: Tensor, thresholds: Tensor | None = None) -> _Blocks:
        """Yield blocks of images, each with the thresholds of its pixels."""
        blocks = self._analysis.blocks(x)
        if thresholds is None:
            return ((block, None) for block in blocks)
        self.check(thresholds, x)
        pairs = zip(blocks, thresholds.split(len(blocks[0])), strict=True)
        return ((block, to_pixels(cells, x)) for block, cells in pairs)

    def _blocks(self, x: Tensor, thresholds: Tensor | None = None) -> _Blocks:
        """The same with the responses over their thresholds, in place of the images."""
        for block, t in self._cut(x, thresholds):
            u = self._analysis.analyse(block)
            yield u if t is None else u.div_(t), t

    def _synthesised(self, blocks: Iterable[Tensor]) -> Tensor:
        return _joined([self._synthesis.synthesise(responses) for responses in blocks])


def _times(values: Tensor, thresholds: Tensor | None) -> Tensor:
    return values if thresholds is None else values.mul_(thresholds)


def _joined(blocks: list[Tensor]) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks)


def _unflipped(derivatives: Tensor) -> Tensor:
    pairs = zip(derivatives.chunk(len(FLIPS)), FLIPS, strict=True)
    return torch.stack([part.flip(axes) for part, axes in pairs]).sum(0)
