"""Constraints: terms that are zero in a convex set, and whose map is the projection on it."""

import math

import torch
from torch import Tensor

from maid_torch.runtime.precision import widening
from maid_torch.runtime.prepared import cached
from maid_torch.solvers.rows import matmul
from maid_torch.terms.base import Number, Term, fitted, value_of


class Box(Term):
    """``low ≤ x ≤ high``. Each bound broadcasts against x, or is ``None`` for none.

    ``prox(v, step)`` returns the point of this set that is nearest to v.

    Example:
        >>> Box(0, None).prox(torch.tensor([[-1.0, 2.0]]), torch.ones(1, 1))
        tensor([[0., 2.]])
    """

    _name = "`Box`"

    def __init__(self, low: Number | None = None, high: Number | None = None) -> None:
        self.low = -math.inf if low is None else low
        self.high = math.inf if high is None else high
        self._check_constants(low, high)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        low, high = (fitted(self._name, bound, v) for bound in (self.low, self.high))
        return torch.where(v <= low, low, torch.where(v >= high, high, v))

    def _fault(self) -> str | None:
        low, high = (value_of(bound).cpu() for bound in (self.low, self.high))
        filled = ((low <= high) & (low < math.inf) & (high > -math.inf)).all()
        return None if filled else f"{self._name} is empty: it must have low <= high everywhere"


class Simplex(Term):
    """The entries along a sample's last axis are not negative, and add up to one.

    ``prox(v, step)`` returns the point of this set that is nearest to v.

    Example:
        >>> Simplex().prox(torch.tensor([[1.0, 0.5, -1.0]]), torch.ones(1, 1))
        tensor([[0.7500, 0.2500, 0.0000]])
    """

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        if v.ndim < 2:
            raise ValueError("`Simplex` needs a vector, but a sample of x is one number.")
        v = v - v.detach().amax(-1, keepdim=True)
        ranks = torch.arange(1, v.shape[-1] + 1, device=v.device)
        shifts = (v.detach().sort(descending=True).values.cumsum(-1) - 1) / ranks
        kept = v > shifts.amax(-1, keepdim=True)
        shift = ((v * kept).sum(-1, keepdim=True) - 1) / kept.sum(-1, keepdim=True)
        return (v - shift).clamp(min=0) * kept


class Affine(Term):
    """``matrix @ x = target`` along a sample's last axis. Equations may repeat each other.

    ``prox(v, step)`` returns the point of this set that is nearest to v.

    Example:
        >>> Affine(torch.ones(1, 2), 1.0).prox(torch.tensor([[2.0, 0.0]]), torch.ones(1, 1))
        tensor([[ 1.5000, -0.5000]])
    """

    def __init__(self, matrix: Number, target: Number) -> None:
        self.matrix, self.target = matrix, target
        self._check_constants(matrix, target)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        key = self._parts, widening(), v.dtype, v.device
        matrix, inverse, target = cached(key, lambda: self._parts(v), graph=True)
        if v.ndim < 2 or matrix.shape[-1] != v.shape[-1]:
            raise ValueError(
                f"`Affine` has a matrix of shape {tuple(matrix.shape)}, but a sample of x has "
                f"{tuple(v.shape[1:])}. The matrix needs a column for each entry of its last axis."
            )
        return v - matmul(inverse, matmul(matrix, v[..., None]) - target)[..., 0]

    def _parts(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the equations with rows of norm one, so that their units do not set their rank."""
        matrix, target = torch.atleast_2d(value_of(self.matrix, like)), value_of(self.target, like)
        if target.shape[-1:] not in ((), (1,), matrix.shape[-2:-1]):
            raise ValueError(
                f"`Affine` has {matrix.shape[-2]} equations, but a target of shape "
                f"{tuple(target.shape)}."
            )
        sizes = matrix.detach().norm(dim=-1, keepdim=True)
        matrix = matrix / (sizes := sizes.where(sizes > 0, 1.0))
        return matrix, torch.linalg.pinv(matrix.nan_to_num()), target[..., None] / sizes

    @torch.no_grad()
    def _fault(self) -> str | None:
        matrix, inverse, target = self._parts(torch.empty(0, dtype=torch.float64, device="cpu"))
        missed = (matmul(matrix, matmul(inverse, target)) - target).norm(dim=-2)
        solvable = (missed <= torch.finfo(torch.float32).eps * 10 * target.norm(dim=-2)).all()
        return None if solvable else "the equalities of `Affine` have no solution"
