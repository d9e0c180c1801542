"""Norms that make a fit sparse, in its entries, its groups or its singular values."""

from collections.abc import Sequence
from copy import copy
from functools import reduce

import torch
from torch import Tensor

from maid_torch.solvers.rows import matmul
from maid_torch.terms.base import Number, Term, by_sample, fitted, value_of, weights_fault


class L1(Term):
    """``Σ weights · |x|``, where the weights broadcast against x.

    ``prox(v, step)`` returns v with each entry moved towards zero by ``step`` times its weight.

    Example:
        >>> L1(1.0).prox(torch.tensor([[3.0, 0.5]]), torch.ones(1, 1))
        tensor([[2., 0.]])
    """

    _name = "the weight of `L1`"

    def __init__(self, weights: Number) -> None:
        self.weights = weights
        self._check_constants(weights)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        limit = step * fitted(self._name, self.weights, v)
        return (v - limit * v.sign()).where((v.abs() > limit) | (limit == 0) | v.isnan(), 0.0)

    def value(self, v: Tensor) -> Tensor:
        return by_sample(fitted(self._name, self.weights, v) * v.abs())

    def _fault(self) -> str | None:
        return weights_fault(self._name, self.weights)


class Hinge(Term):
    """``Σ weights · max(0, x)``, where the weights broadcast against x.

    ``prox(v, step)`` returns v with each positive entry lowered by ``step`` times its weight.

    Example:
        >>> Hinge().prox(torch.tensor([[3.0, 0.5, -2.0]]), torch.ones(1, 1))
        tensor([[ 2.,  0., -2.]])
    """

    _name = "the weight of `Hinge`"

    def __init__(self, weights: Number = 1.0) -> None:
        self.weights = weights
        self._check_constants(weights)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        limit = step * fitted(self._name, self.weights, v)
        return torch.where((v > limit) | (limit == 0), v - limit, v.where(~(v >= 0), 0.0))

    def value(self, v: Tensor) -> Tensor:
        return by_sample(fitted(self._name, self.weights, v) * v.clamp(min=0))

    def _fault(self) -> str | None:
        return weights_fault(self._name, self.weights)


class L21(Term):
    """``Σ weights · ‖x‖``, with Euclidean norms along one axis, as in isotropic total variation.

    ``prox(v, step)`` returns v with each vector shortened by ``step`` times its weight.

    Args:
        weights: They broadcast against the norms, which lack that axis.
        dim: The axis, counted as your functions see the tensor.

    Example:
        >>> L21(2.5, dim=1).prox(torch.tensor([[[3.0], [4.0]]]), torch.ones(1, 1, 1))[..., 0]
        tensor([[1.5000, 2.0000]])
    """

    _name = "the weight of `L21`"

    def __init__(self, weights: Number, dim: int) -> None:
        self.weights, self.dim = weights, dim
        self._check_constants(weights)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        squares, weights = self._squares(v)
        return v * _gains(squares, step * weights)

    def value(self, v: Tensor) -> Tensor:
        squares, weights = self._squares(v)
        return by_sample(weights * squares.sqrt())

    def _squares(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return the squared norms and their weights, with an axis of length 1 at ``dim``."""
        if not 0 < abs(self.dim) < v.ndim:
            raise ValueError(
                f"`dim` of `L21` must be an axis within a sample, which has the shape "
                f"{tuple(v.shape[1:])}. The first axis of a batch counts the samples."
            )
        # Adding a few slices is several times as fast as a sum along a short axis.
        short = v.shape[self.dim] <= 4
        squares = (
            reduce(torch.add, v.square().unbind(self.dim)) if short else v.square().sum(self.dim)
        )
        weights = fitted(self._name, self.weights, squares)
        weights = weights.expand(squares.shape).unsqueeze(self.dim) if weights.ndim else weights
        return squares.unsqueeze(self.dim), weights

    def _with_batch_axis(self) -> Term:
        other = copy(self)
        other.dim += self.dim >= 0
        return other

    def _fault(self) -> str | None:
        return weights_fault(self._name, self.weights)


def _gains(squares: Tensor, limit: Tensor) -> Tensor:
    """Return the factors that shorten vectors with these squared norms by ``limit``."""
    kept = squares > limit.square()  # The root of the others would have no derivative at zero.
    return (1 - limit * squares.where(kept, 1.0).rsqrt()).where(kept, (limit == 0).to(squares))


class GroupL2(Term):
    """``Σₖ weightsₖ · ‖the entries of x in group k‖``, the penalty of the group Lasso.

    ``prox(v, step)`` returns v with each group shortened by ``step`` times its weight.

    Args:
        weights: One number, or one for each group.
        groups: A label for each entry of a sample, counted from 0.

    Example:
        >>> GroupL2(2.5, [0, 0, 1]).prox(torch.tensor([[3.0, 4.0, 2.0]]), torch.ones(1, 1))
        tensor([[1.5000, 2.0000, 0.0000]])
    """

    def __init__(self, weights: Number, groups: Tensor | Sequence[int]) -> None:
        labels = torch.as_tensor(groups)
        if labels.is_floating_point() or not labels.numel() or labels.min() < 0:
            raise ValueError("`groups` must label each entry with a whole number, counted from 0.")
        self.weights, self.groups, self._count = weights, labels.long(), int(labels.max()) + 1
        self._check_constants(weights)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        squares, weights = self._squares(v)
        gains = _gains(squares, torch.as_tensor(step).reshape(-1, 1) * weights)
        return v * gains[:, self.groups.flatten().to(v.device)].view(v.shape)

    def value(self, v: Tensor) -> Tensor:
        squares, weights = self._squares(v)
        return by_sample(weights * squares.sqrt())

    def _squares(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return the groups' squared norms, and their weights."""
        rows, weights = v.reshape(len(v), -1), value_of(self.weights, v)
        if self.groups.shape not in (v.shape[1:], rows.shape[1:]):
            raise ValueError(
                f"`groups` has shape {tuple(self.groups.shape)}, but must have a label for each "
                f"entry of a sample of x, which has shape {tuple(v.shape[1:])}."
            )
        if weights.ndim > 2 or weights.shape[-1:] not in ((), (1,), (self._count,)):
            raise ValueError(
                f"`GroupL2` has weights of shape {tuple(weights.shape)}, but `groups` has "
                f"{self._count} groups. Give one number, or one for each."
            )
        labels = self.groups.flatten().to(v.device)
        return rows.new_zeros(len(v), self._count).index_add(1, labels, rows.square()), weights

    def _fault(self) -> str | None:
        return weights_fault("the weight of `GroupL2`", self.weights)


class NuclearNorm(Term):
    """``weight · Σ singular values`` of a sample's last two axes, which favours a low rank.

    ``prox(v, step)`` returns v with each singular value lowered by ``step`` times the weight.

    Example:
        >>> NuclearNorm(1.0).prox(torch.tensor([[[3.0, 0.0], [0.0, 0.5]]]), torch.ones(1, 1, 1))
        tensor([[[2., 0.],
                 [0., 0.]]])
    """

    def __init__(self, weight: Number) -> None:
        self.weight = weight
        self._check_constants(weight)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        if v.ndim < 3:
            raise ValueError(
                f"`NuclearNorm` needs a matrix, but a sample of x has shape {tuple(v.shape[1:])}."
            )
        if v.shape[-2] < v.shape[-1]:
            return NuclearNorm.prox(self, v.mT, step).mT
        limit = step * fitted("the weight of `NuclearNorm`", self.weight, v[..., :1, :1])
        left, values, right = torch.linalg.svd(v.detach().nan_to_num(0, 0, 0), full_matrices=False)
        values = values.unsqueeze(-2)
        shrunk = (values - limit.detach()).clamp(min=0)
        result = matmul(left * shrunk, right) + 0 * v.detach()
        if not (v.requires_grad or limit.requires_grad):
            return result
        # The derivative of an SVD is infinite at equal singular values, but that of this map is not
        # (Candès, Sing-Long and Trzasko, arXiv:1210.4139). It is added as a term of value zero.
        kept = (shrunk > 0) | (limit == 0)

        def quotient(above: Tensor, below: Tensor) -> Tensor:
            return (above / below).where(below != 0, kept.to(v))

        apart = quotient(shrunk - shrunk.mT, values - values.mT).where(~(kept & kept.mT), 1.0)
        together = quotient(shrunk + shrunk.mT, values + values.mT)
        move = matmul(v - v.detach(), right.mT)
        inner = matmul(left.mT, move)
        turned = (apart * (inner + inner.mT) + together * (inner - inner.mT)) / 2
        outer = (move - matmul(left, inner)) * quotient(shrunk, values)
        change = matmul(left, turned) + outer - left * kept * (limit - limit.detach())
        return result + matmul(change, right)

    def value(self, v: Tensor) -> Tensor:
        weight = fitted("the weight of `NuclearNorm`", self.weight, v[..., :1, :1])
        return by_sample(weight * torch.linalg.svdvals(v.nan_to_num(0, 0, 0)).unsqueeze(-2))

    def _fault(self) -> str | None:
        return weights_fault("the weight of `NuclearNorm`", self.weight)
