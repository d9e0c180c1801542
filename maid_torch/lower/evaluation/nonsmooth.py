"""The chunk that suits a term. With ℓ₁ and fixed bounds, it keeps to the entries that are free."""

from copy import copy

import torch
from torch import Tensor

from maid_torch.lower.energy import Energy
from maid_torch.lower.evaluation.chunk import Chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.evaluation.proximal import ProximalChunk
from maid_torch.lower.variables.nonsmooth import Entrywise
from maid_torch.solvers.active_set import Separable
from maid_torch.solvers.preconditioners import Deferred, Preconditioner, pairs_for
from maid_torch.solvers.rows import Operator, RowMap


class ActiveSetChunk(Chunk):
    """A chunk whose energy has a term that is not smooth.

    Entries at zero or on a bound stay there under a small change of θ. So the Hessian and the mixed
    product keep to the others (Bertrand et al., arXiv:2105.01637), or to those that are given.
    """

    def __init__(
        self, energy: Energy, evaluator: Evaluator, span: slice | Tensor, term: Entrywise
    ) -> None:
        super().__init__(energy, evaluator, span)
        self._term = term
        self._free: Tensor | None = None

    def separable(self, like: Tensor) -> Separable:
        """Return the term on this chunk, in the type of ``like``."""
        with self.evaluator.arithmetic(like.dtype):
            parts = self._term.numbers(), self._term.low, self._term.high
        samples = self.evaluator.samples
        return Separable(*(samples.take(part, self.span).to(like.dtype) for part in parts))

    def on(self, free: Tensor) -> "ActiveSetChunk":
        other = copy(self)
        other._free = free
        return other

    def free(self, x: Tensor) -> Tensor:
        if self._free is not None:
            return self._free
        term = self.separable(x)  # A float32 solution is on a bound if it is on its rounding.
        return term.free(x) & (x != term.low.float()) & (x != term.high.float())

    def cast(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        if x.dtype == dtype:
            return x
        wide = x.to(dtype)
        term = self.separable(wide)
        wide = torch.where(x == term.low.to(x.dtype), term.low, wide)
        return torch.where(x == term.high.to(x.dtype), term.high, wide)

    def feasible(self, x: Tensor) -> Tensor:
        return self.separable(x).project(x)

    def residual(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.separable(x).subgradient(x, gradient)

    def restricted(self, x: Tensor, v: Tensor) -> Tensor:
        return v * self.free(x)

    def freeing(self, x: Tensor) -> float:
        held = (weights := self.separable(x).weights) > 0
        if (x * held).any():
            return 1.0
        return (self.gradient(x).abs() / weights).where(held, 0.0).max().item()

    def confined(self, x: Tensor, preconditioner: Operator | None) -> Operator | None:
        if preconditioner is None:
            return None
        free = self.free(x)
        return Deferred(
            lambda: Preconditioner(lambda v: preconditioner(v) * free, pairs_for(preconditioner))
        )

    def hessian(self, x: Tensor) -> RowMap:
        """In the other entries this is the identity, since a sketch needs a value there."""
        product, free = super().hessian(x), self.free(x)
        return lambda v, rows: product(v * free, rows).where(free, v)

    def recorded(self, leaf: Tensor) -> tuple[Chunk, Tensor]:
        x = leaf.detach()
        chunk, gradient = Chunk.recorded(self.on(self.free(x)), leaf)
        return chunk, gradient + self.separable(x).weights * x.sign()

    def slope(self, x: Tensor, v: Tensor) -> Tensor:
        with torch.enable_grad():
            v = v * self.free(x)
            return super().slope(x, v) + (self.separable(x).weights * x.sign() * v).sum()


def lower_chunk(evaluator: Evaluator, span: slice | Tensor, plain: bool = False) -> Chunk:
    """Return the lower level on some samples: if ``plain``, with autograd's derivatives."""
    statement = evaluator.statement
    energy = statement.plain_lower if plain else statement.lower
    if statement.term is None:
        return Chunk(energy, evaluator, span)
    if isinstance(statement.term, Entrywise):
        return ActiveSetChunk(energy, evaluator, span, statement.term)
    return ProximalChunk(energy, evaluator, span, statement.term)
