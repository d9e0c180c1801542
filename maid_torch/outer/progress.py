"""What all methods hand from step to step, and how a run ends."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

from torch import Tensor

from maid_torch.lower import Solution

MAX_TIGHTENING = 0.01
"""ε shrinks by no more than this factor before z is computed again."""

Pair = tuple[Tensor, Tensor]


class Status(StrEnum):
    """Why the optimizer stopped. Each member equals its text.

    ``MAIDOptimizer.minimize`` returns one, and an optimizer's ``status`` is one.

    Example:
        >>> Status.BUDGET_SPENT == "budget spent"
        True
    """

    RUNNING = "running"
    CONVERGED = "converged"
    BUDGET_SPENT = "budget spent"
    PRECISION_LIMIT = "precision limit"
    SETTLED = "settled"
    # Only `minimize` returns these. The optimizer can then go on.
    NO_IMPROVEMENT = "no improvement"
    TIME_LIMIT = "time limit"


class Finished(NamedTuple):
    """No further step can be taken."""

    status: Status
    reason: str | None = None


@dataclass(frozen=True)
class Accuracy:
    """The paper's ε and δ. Zero stands for one that is still to be derived from the problem."""

    eps: float = 0.0
    delta: float = 0.0

    def derived(self, solution: Solution, loose: bool) -> "Accuracy":
        eps = self.eps or MAX_TIGHTENING * solution.eps
        return Accuracy(eps, self.delta or solution.adjoint_accuracy(eps, loose))

    def tightened(self, factor: float) -> "Accuracy":
        return replace(self, eps=self.eps * factor, delta=self.delta * factor)

    def aimed(self, eps: float, solution: Solution) -> "Accuracy":
        """Return the accuracy ``eps``, with a δ that is fine enough for a direction."""
        delta = min(self.delta, solution.adjoint_accuracy(eps, loose=True))
        return replace(self, eps=eps, delta=delta)


@dataclass(frozen=True, eq=False)
class Progress:
    """How far a run has come. Vectors are in the parameters' units."""

    accuracy: Accuracy
    step_size: float | None  # the next first guess along the gradient
    first_loss: float | None = None
    steepest: float = 0.0  # the largest ‖z‖ so far
    previous: Pair | None = None  # θ and z before the last step

    def last_pair(self, theta: Tensor, z: Tensor) -> Pair | None:
        """Return the last step, which led to ``theta``, and the change of z over it."""
        return self.previous and (theta - self.previous[0], z - self.previous[1])

    def seen(self, loss: float, gradient_norm: float) -> "Progress":
        """Take in the loss and ‖z‖ at a point that a step has left."""
        first = loss if self.first_loss is None else self.first_loss
        return replace(self, first_loss=first, steepest=max(self.steepest, gradient_norm))

    def rescaled(self, factors: Tensor) -> "Progress":
        """Convert to units that are larger by ``factors``."""
        previous = self.previous and (self.previous[0] / factors, self.previous[1] * factors)
        return replace(self, previous=previous)
