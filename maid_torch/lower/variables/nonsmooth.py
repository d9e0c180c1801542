"""The terms that a user gave, as one term of the solvers' x."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from maid_torch.lower.variables.structure import Layout
from maid_torch.solvers.rows import fixed_noise
from maid_torch.terms import L1, Box, Term
from maid_torch.terms.base import fitted
from maid_torch.terms.sums import is_fixed, parts_of


@dataclass(frozen=True, eq=False)
class Proximal:
    """A term for each tensor of the user's x, or ``None``.

    Attributes:
        terms: Those.
        shapes: A sample's, in each.
        like: The first guess for all samples of all ranks, as a matrix.
        rows: Which of those are this rank's.
        whole: Whether the terms have numbers for each sample, and so must be given all of them.
    """

    terms: Sequence[Term | None]
    shapes: Sequence[torch.Size]
    like: Tensor
    rows: Tensor
    whole: bool = False

    def prox(self, v: Tensor, step: Tensor, span: slice | Tensor) -> Tensor:
        """Apply the proximal map to these of the rank's samples. Each has a row and a step."""
        if not self.whole:
            return self._prox(v, step)
        index = self.rows[span].to(v.device)
        v = v.new_zeros(len(self.like), v.shape[1]).index_copy(0, index, v)
        return self._prox(v, step.new_ones(len(v), 1).index_copy(0, index, step))[index]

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

    def numbers(self) -> Tensor:
        """Return values that depend on the terms' numbers: the map at a point of many sizes."""
        like = self.like[: len(self.rows)]
        sizes = torch.logspace(3, -1, like.shape[1], dtype=like.dtype, device=like.device)
        return self.prox(sizes * fixed_noise(like), torch.ones_like(like[:, :1]), slice(None))

    def part(self, span: slice) -> "Proximal":
        return replace(self, rows=self.rows[span])

    def fault(self) -> str | None:
        return next(filter(None, (term._fault() for term in self.terms if term)), None)


@dataclass(frozen=True, eq=False)
class Entrywise:
    """ℓ₁ terms and fixed boxes, which have a quicker solver. Each tensor has a row a sample."""

    numbers: Callable[[], Tensor]  # the weights
    low: Tensor
    high: Tensor
    fault: Callable[[], str | None]

    def part(self, span: slice) -> "Entrywise":
        return replace(
            self, numbers=lambda: self.numbers()[span], low=self.low[span], high=self.high[span]
        )


NonsmoothTerm = Proximal | Entrywise


def make_term(
    nonsmooth: Any, l1: Any, bounds: Any, layout: Layout, start: Tensor, entrywise: bool
) -> NonsmoothTerm | None:
    """Return what a user's options stand for, if anything: :class:`Entrywise` where that may be."""
    if nonsmooth is None and l1 is None and bounds is None:
        return None
    terms = [
        reduce(Term.__add__, each) if each else None
        for each in _terms(nonsmooth, l1, bounds, layout)
    ]
    if not any(terms):
        return None
    like = start.detach().reshape(len(start), -1)
    general = Proximal(terms, layout.shapes, like, torch.arange(len(like), device="cpu"))
    parts = [part for term in terms if term for part in parts_of(term)]
    if entrywise and all(type(v) is L1 or (type(v) is Box and is_fixed(v)) for v in parts):
        return _entrywise(general)
    return general


def _terms(nonsmooth: Any, l1: Any, bounds: Any, layout: Layout) -> list[list[Term]]:
    """Return the terms of each tensor of x."""
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise ValueError(f"`x_bounds` must be a pair (low, high), not {bounds!r}.")

    def numbers(value: Any, name: str) -> list[Any]:
        """Cut a function that returns a structure into a function for each tensor."""
        if not callable(value):
            return layout.by_tensor(value, name)
        present = enumerate(layout.by_tensor(value(), name))
        return [
            v if v is None else partial(lambda i: layout.by_tensor(value(), name)[i], i)
            for i, v in present
        ]

    def named(kind: type[Term], name: str, *arguments: Any) -> Term:
        term = kind.__new__(kind)
        vars(term)["_name"] = name  # Errors name the option that was given.
        kind.__init__(term, *arguments)
        return term

    found = []
    columns = layout.by_tensor(nonsmooth, "nonsmooth"), numbers(l1, "l1")
    for term, weights, low, high in zip(
        *columns, *(numbers(v, "x_bounds") for v in bounds), strict=True
    ):
        if not isinstance(term, Term | None):
            raise TypeError(
                "`nonsmooth` must be a maid_torch.terms.Term, or a dict of them for some keys of "
                f"`x0`, not {type(term).__name__}."
            )
        each = [] if term is None else [term]
        each += [] if weights is None else [named(L1, "`l1`", weights)]
        each += [] if low is None and high is None else [named(Box, "`x_bounds`", low, high)]
        found.append(each)
    return found


def _entrywise(general: Proximal) -> Entrywise:
    like = general.like
    wide = like.new_empty((), dtype=like.dtype if like.is_mps else torch.float64)

    def joined(
        kind: type[Term], member: str, default: float, join: Callable[..., Tensor]
    ) -> Tensor:
        columns = []
        for term, shape in zip(general.terms, general.shapes, strict=True):
            x, total = wide.expand(len(like), *shape), wide.new_tensor(default)
            for part in parts_of(term) if term else ():
                if isinstance(part, L1 | Box) and isinstance(part, kind):
                    total = join(total, fitted(part._name, getattr(part, member), x))
            columns.append(total.expand(x.shape).reshape(len(like), -1))
        return torch.cat(columns, 1) if len(columns) > 1 else columns[0]

    weights = partial(joined, L1, "weights", 0.0, torch.add)
    weights()  # Its shape is checked.
    low, high = (
        joined(Box, "low", -math.inf, torch.maximum),
        joined(Box, "high", math.inf, torch.minimum),
    )
    return Entrywise(weights, low, high, general.fault)
