"""A ridge sum's derivatives by PyTorch's own operations, for any device."""

import torch
from torch import Tensor

from maid_torch.imaging.ridges.base import RidgeSum, curvature, inverse_root, slope
from maid_torch.imaging.ridges.filter_bank import FilterBank, filter_bank
from maid_torch.solvers.rows import Operator


class PortableSum(RidgeSum):
    """Two convolutions, and three passes over the responses between them."""

    def gradient(self, x: Tensor) -> Tensor:
        analysis, synthesis = self._banks()
        extended = analysis.extend(x)
        for block in analysis.blocks(x):
            u = analysis.analyse(extended[block])
            extended[block] = synthesis.synthesise(slope(u, inverse_root(u), self.bends))
        return synthesis.fold(extended)

    def hessian(self, x: Tensor) -> Operator:
        analysis, synthesis = self._banks()
        extended, blocks = analysis.extend(x), analysis.blocks(x)
        curvatures = [
            curvature(inverse_root(analysis.analyse(extended[b])), self.bends) for b in blocks
        ]

        def product(v: Tensor) -> Tensor:
            extended = analysis.extend(v)
            for block, factors in zip(blocks, curvatures, strict=True):
                responses = analysis.analyse(extended[block])
                extended[block] = synthesis.synthesise(responses.mul_(factors))
            return synthesis.fold(extended)

        return product

    def slope_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        bank, bends = filter_bank(self.kernels), self.bends
        through_u, through_w = torch.zeros_like(self.kernels), torch.zeros_like(self.kernels)
        through_bends = torch.zeros_like(self.gains)
        for block in bank.blocks(x):
            image, direction = bank.extend(x[block]), bank.extend(v[block])
            u, w = bank.analyse(image), bank.analyse(direction)
            r = inverse_root(u)
            if bends is not None:
                through_bends += r.pow(3).mul_(u).mul_(w).sum((0, 2, 3))
            through_u += bank.kernel_gradient(image, w.mul_(curvature(r.clone(), bends)))
            through_w += bank.kernel_gradient(direction, slope(u, r, bends))
        return through_u, through_w, through_bends

    def _banks(self) -> tuple[FilterBank, FilterBank]:
        """Return the filters, and the same with the gains in them, which saves a pass."""
        return filter_bank(self.kernels), filter_bank(self.kernels * self.gains.view(-1, 1, 1, 1))
