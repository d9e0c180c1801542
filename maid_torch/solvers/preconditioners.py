"""Approximations of an inverse Hessian, and how many L-BFGS pairs each is worth."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from maid_torch.solvers.rows import Operator

PAIRS = 6
"""The pairs that are worth their upkeep, unless a preconditioner says otherwise."""


@dataclass(frozen=True)
class Preconditioner:
    """An operator with its ``pairs``: the nearer it is to the inverse Hessian, the fewer."""

    apply: Operator
    pairs: int = PAIRS

    def __call__(self, v: Tensor) -> Tensor:
        return self.apply(v)


class Deferred:
    """A preconditioner that is built when first used, since many solves end before that."""

    def __init__(self, build: Callable[[], Operator]) -> None:
        self._build = build

    @cached_property
    def built(self) -> Operator:
        return self._build()

    def __call__(self, v: Tensor) -> Tensor:
        return self.built(v)


def pairs_for(preconditioner: Operator | None) -> int:
    """Return how many curvature pairs L-BFGS should keep on top of ``preconditioner``."""
    if isinstance(preconditioner, Deferred):
        return pairs_for(preconditioner.built)
    return preconditioner.pairs if isinstance(preconditioner, Preconditioner) else PAIRS
