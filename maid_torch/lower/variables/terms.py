"""The terms that a user gave, as one term of the solvers' x or of an affine map of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from maid_torch.lower.variables.lifting import Map, StackedMap
from maid_torch.lower.variables.structure import Layout
from maid_torch.terms import L1, Box, Term
from maid_torch.terms.base import fitted
from maid_torch.terms.sums import parts_of


@dataclass(frozen=True, eq=False)
class Terms:
    """A term for each tensor of the user's x, or ``None``.

    Attributes:
        terms: Those.
        shapes: A sample's, in each.
        like: Zeros like x for all samples of all ranks, as a matrix.
        rows: Which of those are this rank's.
        whole: Whether the terms have numbers for each sample, and so must be given all of them.
        map: If they are terms of its image, and not of x. The attributes above are then of that.
        finite: Whether they are known to be finite everywhere, and have values.
    """

    terms: Sequence[Term | None]
    shapes: Sequence[torch.Size]
    like: Tensor
    rows: range
    whole: bool = False
    map: StackedMap | None = None
    finite: bool = False

    @classmethod
    def of(
        cls, terms: Sequence[Term | None], layout: Layout, start: Tensor, device: Any
    ) -> "Terms":
        """Return the terms of a problem, given its first guess and where to compute."""
        like = start.new_zeros((), device=device).expand(len(start), start.shape[1:].numel())
        return cls(_for_batches(terms, layout), layout.shapes, like, range(len(start)))

    @classmethod
    def lifted(cls, pieces: Sequence[tuple[Term, Map]], layout: Layout, device: Any) -> "Terms":
        """Return those of a problem whose terms each have a map."""
        terms, maps = zip(*pieces, strict=True)
        stacked, start = StackedMap(maps, layout, device), layout.start()
        size = sum(shape.numel() for shape in stacked.shapes)
        like = start.new_zeros((), device=device).expand(len(start), size)
        return cls(
            _for_batches(terms, layout), stacked.shapes, like, range(len(start)), map=stacked
        )

    @cached_property
    def summands(self) -> list[Term]:
        return [part for term in self.terms if term for part in parts_of(term)]

    def part(self, span: slice) -> "Terms":
        return replace(self, rows=self.rows[span])

    def for_count(self, count: int) -> "Terms":
        """Return them for so many other samples. They must have no numbers for each."""
        return replace(self, like=self.like[:1].expand(count, -1), rows=range(count))

    def fault(self) -> str | None:
        """Say what is wrong with the terms' numbers at the present hyperparameters."""
        return next(filter(None, (term._fault() for term in self.terms if term)), None)

    def prox(self, v: Tensor, step: Tensor, span: slice | Tensor) -> Tensor:
        """Apply the proximal map to these of the rank's samples. Each has a row and a step."""
        return self._on(span, self._prox, v, step)

    def value(self, v: Tensor, span: slice | Tensor) -> Tensor:
        """Return the sum of the terms in each of these samples, as a column."""
        return self._on(span, self._value, v, torch.ones_like(v[:, :1]))

    def _on(
        self,
        span: slice | Tensor,
        apply: Callable[[Tensor, Tensor], Tensor],
        v: Tensor,
        step: Tensor,
    ) -> Tensor:
        if not self.whole:
            return apply(v, step)
        index = torch.arange(self.rows.start, self.rows.stop, device="cpu")[span].to(v.device)
        v = v.new_zeros(len(self.like), v.shape[1]).index_copy(0, index, v)
        return apply(v, step.new_ones(len(v), 1).index_copy(0, index, step))[index]

    def _value(self, v: Tensor, step: Tensor) -> Tensor:
        parts, total = v.split([shape.numel() for shape in self.shapes], 1), v.new_zeros(len(v))
        for term, shape, part in zip(self.terms, self.shapes, parts, strict=True):
            found = term.value(part.reshape(len(v), *shape)) if term else total * 0
            if not isinstance(found, Tensor) or found.shape != total.shape:
                raise ValueError(
                    f"`{type(term).__name__}.value` must return one number a sample, shape "
                    f"({len(v)},), not {tuple(getattr(found, 'shape', ()))}."
                )
            total = total + found
        return total[:, None]

    def _prox(self, v: Tensor, step: Tensor) -> Tensor:
        parts = list(v.split([shape.numel() for shape in self.shapes], 1))
        for index, (term, shape) in enumerate(zip(self.terms, self.shapes, strict=True)):
            if term is not None:
                part = parts[index].reshape(len(v), *shape).clone()  # A map may write to it.
                found = term.prox(part, step.view(-1, *[1] * len(shape)))
                if not isinstance(found, Tensor) or found.shape != part.shape:
                    raise ValueError(
                        f"`{type(term).__name__}.prox` must return the shape of its argument, "
                        f"{tuple(part.shape)}, not {tuple(getattr(found, 'shape', ()))}."
                    )
                parts[index] = found.reshape(len(v), -1).to(v.dtype)
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def l1_weights(self) -> Tensor:
        """Return the sum of the weights of the ℓ₁ terms, with a row for each sample."""
        return self._joined(L1, "weights", 0.0, torch.add)

    @cached_property
    def box(self) -> tuple[Tensor, Tensor]:
        """The intersection of the boxes, likewise. Their bounds must be fixed."""
        low = self._joined(Box, "low", -math.inf, torch.maximum)
        return low, self._joined(Box, "high", math.inf, torch.minimum)

    def _joined(
        self, kind: type[L1 | Box], member: str, default: float, join: Callable[..., Tensor]
    ) -> Tensor:
        like, columns = self.like, []
        wide = like.new_empty((), dtype=like.dtype if like.is_mps else torch.float64)
        for term, shape in zip(self.terms, self.shapes, strict=True):
            x, total = wide.expand(len(like), *shape), wide.new_tensor(default)
            for part in parts_of(term) if term else ():
                if isinstance(part, kind):
                    total = join(total, fitted(part._name, getattr(part, member), x))
            columns.append(total.expand(x.shape)[self.rows.start : self.rows.stop])
        columns = [column.reshape(len(self.rows), -1) for column in columns]
        return torch.cat(columns, 1) if len(columns) > 1 else columns[0]


def _for_batches(terms: Sequence[Term | None], layout: Layout) -> list[Term | None]:
    return [term if layout.batched else term and term._with_batch_axis() for term in terms]
