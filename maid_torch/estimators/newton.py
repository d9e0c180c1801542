"""Fits with few columns, by Newton's method. Least squares needs only each fold's Gram matrix.

Unknowns that interact form a block: those of one output, or of all outputs of a softmax. Vectors
have the axes (folds, blocks, unknowns).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.estimators.fits import Fits

_CHUNK = 2**18  # entries of the table that are copied at once
_MOST_STEPS, _MOST_HALVINGS = 200, 50
_ROUNDING = 1e-13  # of an energy, over the sum of the weights
_CONTRACTION = 0.01  # A factor is kept while each step cuts the Newton decrement by this.


class Expansion(NamedTuple):
    """The folds' losses to second order."""

    values: Tensor
    gradients: Tensor
    hessians: Tensor  # (folds, 1, unknowns, unknowns)


class NewtonFits(Fits):
    def blocks(self, x: Tensor) -> Tensor:
        v = x[0].permute(1, 2, 0)
        return v.reshape(len(v), 1, -1) if self.softmax else v

    def unblocked(self, v: Tensor) -> Tensor:
        return v.reshape(len(v), self.targets.shape[2], -1).permute(2, 0, 1)[None]

    @torch.no_grad()
    def expansion(self, x: Tensor, weights: Tensor) -> Expansion:
        """Return that at ``x`` of the losses with these weights, shape ``(rows, folds)``."""
        folds = []
        for point, weight in zip(x[0].unbind(1), weights.T, strict=True):
            sums = [x.new_zeros(())] * 3
            for rows in weight.nonzero()[:, 0].split(max(1, _CHUNK // point.numel())):
                a = F.pad(self.features.index_select(0, rows).to_dense(), (0, 1), value=1.0)
                parts = self._sums(a, (a @ point)[:, None], self.targets[rows], weight[rows, None])
                sums = [total + part for total, part in zip(sums, parts, strict=True)]
            folds.append(sums)
        values, gradients, hessians = map(torch.stack, zip(*folds, strict=True))
        return Expansion(values, self.blocks(gradients.transpose(0, 1)[None]), hessians[:, None])

    def _sums(self, a: Tensor, scores: Tensor, targets: Tensor, weights: Tensor) -> list[Tensor]:
        family, means = self.family, self.family.means(scores)[:, 0]
        if self.softmax:
            outer = (means[..., None] * a[:, None]).flatten(1)
            own = ((weights * outer).T @ a).chunk(means.shape[1])
            hessian = torch.block_diag(*own) - outer.T @ (weights * outer)
        else:
            hessian = a.T @ (weights * family.curvatures(scores)[:, 0, :1] * a)
        values = (weights * family.losses(scores, targets)[:, 0]).sum(0)
        return [values, a.T @ (weights * (means - targets[:, 0])), hessian]

    def hessians(self, x: Tensor) -> Tensor:
        return self.expansion(x, self.weights[..., 0]).hessians

    @torch.no_grad()
    def preconditioner(self, x: Tensor, *data: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the inverse Hessian itself."""
        penalties = F.pad(self.penalties(), (0, 0, 0, 1))[None, :, None].expand_as(x)
        matrices = self.hessians(x) + self.blocks(penalties).diag_embed()
        if self.softmax:
            size = x.shape[1]
            matrices[..., size - 1 :: size, size - 1 :: size] += 1
        matrices.diagonal(dim1=2, dim2=3).mul_(1 + _ROUNDING)
        factor = torch.linalg.cholesky_ex(matrices)[0]

        def inverse(v: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, self.blocks(v)[..., None], upper=False)
            return self.unblocked(torch.linalg.solve_triangular(factor.mT, half, upper=True))

        return inverse

    @torch.no_grad()
    def solved(self, near: Tensor, accuracy: float) -> Tensor:
        """Go on until the energy that a step could gain is ``accuracy`` squared, for each row."""
        x, energies, total = near, self.energies(near), self.weights.sum(0).max()
        inverse, last = self.preconditioner(x), torch.inf
        for _ in range(_MOST_STEPS):
            move = inverse(gradient := self.gradient(x))
            if (gain := (gradient * move).sum() / total) > _CONTRACTION * last:
                move = (inverse := self.preconditioner(x))(gradient)
                gain = (gradient * move).sum() / total
            if not gain > max(accuracy**2, _ROUNDING**1.5):
                return x - move.nan_to_num(0.0)
            last, sizes = gain.item(), torch.ones_like(energies)
            for _ in range(_MOST_HALVINGS):
                found = self.energies(trial := x - sizes * move)
                if (falls := found <= energies + _ROUNDING * total).all():
                    break
                sizes = sizes.where(falls, sizes / 2)
            x, energies = trial, found
        return x


class GramFits(NewtonFits):
    """The fits whose losses are expanded about one ``centre``, which for squares is exact."""

    def __init__(self, rows: NewtonFits, centre: Tensor) -> None:
        weights, judged = rows.weights[..., 0], rows.judged[..., 0]
        super().__init__(
            rows.features, rows.targets[:, 0], weights, judged, rows.family, rows.penalties
        )
        self._centre = centre.expand(-1, -1, weights.shape[1], -1)
        self._held_out = rows.expansion(self._centre, judged)
        if torch.equal(weights + judged, judged.sum(1, keepdim=True).expand_as(judged)):
            self._fitted = Expansion(*(part.sum(0) - part for part in self._held_out))
        else:
            self._fitted = rows.expansion(self._centre, weights)

    def losses(self, x: Tensor, held_out: bool = False) -> Tensor:
        values, gradients, hessians = self._held_out if held_out else self._fitted
        move = self.blocks(x - self._centre)
        return values + (move * (gradients + 0.5 * move @ hessians[:, 0])).sum(2)

    def hessians(self, x: Tensor) -> Tensor:
        return self._fitted.hessians
