"""An ℓ₁ term and bounds on x. Derivatives are taken on the face where both are smooth."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from maid_torch.lower.chunk import Chunk
from maid_torch.lower.energy import Energy
from maid_torch.lower.samples import Samples
from maid_torch.lower.structure import Layout
from maid_torch.solvers.active_set import Separable
from maid_torch.solvers.preconditioners import Deferred, Preconditioner, pairs_for
from maid_torch.solvers.rows import Operator, RowMap


@dataclass(frozen=True, eq=False)
class Term:
    """The weights of the ℓ₁ term and the bounds, each in the shape of x."""

    weights: Callable[[], Tensor]
    low: Tensor
    high: Tensor

    def part(self, span: slice) -> "Term":
        return replace(
            self, weights=lambda: self.weights()[span], low=self.low[span], high=self.high[span]
        )

    def fault(self) -> str | None:
        low, high = (limit.item() for limit in self.weights().aminmax())
        valid = 0 <= low <= high < math.inf
        return None if valid else f"`l1` runs from {low:g} to {high:g}, and must not be negative"


def make_term(l1: Any, bounds: Any, layout: Layout, like: Tensor) -> Term | None:
    """Return the term that a user's ``l1`` and ``x_bounds`` stand for, if there is one."""
    if l1 is None and bounds is None:
        return None
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise ValueError(f"`x_bounds` must be a pair (low, high), not {bounds!r}.")
    low, high = (
        layout.spread(bound, default, "x_bounds", like)
        for bound, default in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if low.requires_grad or high.requires_grad:
        raise ValueError("`x_bounds` must be constant: it cannot depend on the parameters.")
    if not (low <= high).all():
        raise ValueError("`x_bounds` must have low <= high everywhere.")
    wide = like.new_empty(0, dtype=like.dtype if like.is_mps else torch.float64)
    term = Term(
        lambda: layout.spread(l1() if callable(l1) else l1, 0.0, "l1", wide),
        low.to(like.dtype),
        high.to(like.dtype),
    )
    if not callable(l1) and (fault := term.fault()):
        raise ValueError(f"{fault}.")
    return term


class FaceChunk(Chunk):
    """A chunk whose energy has a term that is not smooth.

    Entries at zero or on a bound stay there under a small change of θ. So the Hessian and the mixed
    product keep to the others (Bertrand et al., arXiv:2105.01637), or to a face that is given.
    """

    def __init__(self, energy: Energy, samples: Samples, span: slice | Tensor, term: Term) -> None:
        super().__init__(energy, samples, span)
        self._term, self._span = term, span
        self._face: Tensor | None = None

    def separable(self, like: Tensor) -> Separable:
        """Return the term on this chunk, in the type of ``like``."""
        with self.samples.arithmetic(like.dtype):
            parts = self._term.weights(), self._term.low, self._term.high
        return Separable(*(self.samples.take(part, self._span).to(like.dtype) for part in parts))

    def on(self, face: Tensor) -> "FaceChunk":
        other = copy(self)
        other._face = face
        return other

    def face(self, x: Tensor) -> Tensor:
        return self.separable(x).free(x) if self._face is None else self._face

    def feasible(self, x: Tensor) -> Tensor:
        return self.separable(x).project(x)

    def residual(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.separable(x).subgradient(x, gradient)

    def restricted(self, x: Tensor, v: Tensor) -> Tensor:
        return v * self.face(x)

    def confined(self, x: Tensor, preconditioner: Operator | None) -> Operator | None:
        if preconditioner is None:
            return None
        face = self.face(x)
        return Deferred(
            lambda: Preconditioner(lambda v: preconditioner(v) * face, pairs_for(preconditioner))
        )

    def hessian(self, x: Tensor) -> RowMap:
        """Off the face this is the identity. Solves never go there, but a sketch needs a value."""
        product, face = super().hessian(x), self.face(x)
        return lambda v, rows: product(v * face, rows).where(face, v)

    def slope(self, x: Tensor, v: Tensor) -> Tensor:
        with torch.enable_grad():
            v = v * self.face(x)
            return super().slope(x, v) + (self.separable(x).weights * x.sign() * v).sum()
