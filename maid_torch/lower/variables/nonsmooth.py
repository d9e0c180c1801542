"""An ℓ₁ term and bounds on x."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from maid_torch.lower.variables.structure import Layout


@dataclass(frozen=True, eq=False)
class NonsmoothTerm:
    """The weights of the ℓ₁ term and the bounds as they were given, each in the shape of x."""

    weights: Callable[[], Tensor]
    low: Tensor
    high: Tensor

    def part(self, span: slice) -> "NonsmoothTerm":
        return replace(
            self, weights=lambda: self.weights()[span], low=self.low[span], high=self.high[span]
        )

    def fault(self) -> str | None:
        low, high = (limit.item() for limit in self.weights().aminmax())
        valid = 0 <= low <= high < math.inf
        return None if valid else f"`l1` runs from {low:g} to {high:g}, and must not be negative"


def make_term(l1: Any, bounds: Any, layout: Layout, like: Tensor) -> NonsmoothTerm | None:
    """Return the term that a user's ``l1`` and ``x_bounds`` stand for, if there is one."""
    if l1 is None and bounds is None:
        return None
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise ValueError(f"`x_bounds` must be a pair (low, high), not {bounds!r}.")
    wide = like.new_empty(0, dtype=like.dtype if like.is_mps else torch.float64)
    low, high = (
        layout.spread(bound, default, "x_bounds", wide)
        for bound, default in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if low.requires_grad or high.requires_grad:
        raise ValueError("`x_bounds` must be constant: it cannot depend on the parameters.")
    if not (low <= high).all():
        raise ValueError("`x_bounds` must have low <= high everywhere.")
    term = NonsmoothTerm(
        lambda: layout.spread(l1() if callable(l1) else l1, 0.0, "l1", wide), low, high
    )
    if not callable(l1) and (fault := term.fault()):
        raise ValueError(f"{fault}.")
    return term
