"""Sums of terms. The proximal map of some is that of one after the other (Yu, NeurIPS 2013)."""

import math
from functools import reduce

import torch
from torch import Tensor

from maid_torch.terms.base import Term, value_of
from maid_torch.terms.composed import Composed
from maid_torch.terms.norms import L1, GroupL2
from maid_torch.terms.sets import Box, Simplex


class Sum(Term):
    """Any terms. Its map is ``exact`` with ℓ₁ terms, boxes, and one other that goes with them."""

    def __init__(self, *terms: Term) -> None:
        self.parts: list[Term] = [part for term in terms for part in parts_of(term)]
        self._norms = [part for part in self.parts if type(part) is L1]
        self._boxes = [part for part in self.parts if type(part) is Box]
        self._others = [part for part in self.parts if type(part) not in (L1, Box)]
        kinds = [type(part) for part in self._others]
        self.exact = (
            not kinds
            or (kinds == [GroupL2] and all(map(_only_sets_signs, self._boxes)))
            or (kinds == [Simplex] and not self._boxes)
        )
        self._check_constants(*(bound for box in self._boxes for bound in (box.low, box.high)))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        if not self.exact:
            raise TypeError("This sum has no exact proximal map. Give it as `nonsmooth`.")
        if self._norms:
            norm = L1(
                lambda: reduce(torch.add, (value_of(part.weights, v) for part in self._norms))
            )
            linear = any(isinstance(part, Simplex) for part in self._others)  # There, |x| is x.
            v = v - step * value_of(norm.weights) if linear else norm.prox(v, step)
        for part in (*self._boxes, *self._others):
            v = part.prox(v, step)
        return v

    def _fault(self) -> str | None:
        faults = [part._fault() for part in self.parts]
        for first in self._boxes:
            for second in self._boxes:
                if not (value_of(first.low).cpu() <= value_of(second.high).cpu()).all():
                    faults.append("the boxes have no point in common, so their sum is empty")
        return next(filter(None, faults), None)


def parts_of(term: Term) -> list[Term]:
    return term.parts if isinstance(term, Sum) else [term]


def has_prox(term: Term) -> bool:
    return term.exact if isinstance(term, Sum) else not isinstance(term, Composed)


def is_fixed(box: Box) -> bool:
    """Whether no bound can be a hyperparameter."""
    return not any(callable(v) or getattr(v, "requires_grad", False) for v in (box.low, box.high))


def _only_sets_signs(box: Box) -> bool:
    bounds = (value_of(bound).abs() for bound in (box.low, box.high))
    return is_fixed(box) and all(((bound == 0) | (bound == math.inf)).all() for bound in bounds)
