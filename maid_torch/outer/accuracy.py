"""The accuracies that one step asks of the lower level, and the hypergradient that they give."""

import math

from torch import Tensor

from maid_torch.outer.objective import Objective

JUMP = 0.01
"""ε shrinks by no more than this before z is looked at again."""


class Accuracy:
    """The paper's ε and δ, which move together by fixed factors."""

    loose = False  # whether the first δ is only as fine as a direction needs

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        state, solution = objective.state, objective.current.solution
        self.eps = state.eps or JUMP * solution.eps
        self.delta = state.delta or solution.adjoint_accuracy(self.eps, self.loose)
        self.gradient_norm = math.nan

    def gradient(self) -> Tensor:
        """Return z at the step's start."""
        self._objective.gradient(self.delta)
        return self.latest_gradient()

    def latest_gradient(self) -> Tensor:
        """Return the z that was computed last, in today's units."""
        z = self._objective.free_gradient()
        self.gradient_norm = z.norm().item()
        return z

    def tighten(self, factor: float) -> None:
        self.eps *= factor
        self.delta *= factor

    def useful_shrink(self, factor: float, omega: float) -> float:
        """Return the factor for an ω that is too large, past what the solutions satisfy already."""
        reached = self._objective.current.solution.eps, self._objective.last.delta
        asked = self.eps, self.delta
        used = max(r / (a or math.inf) for r, a in zip(reached, asked, strict=True))
        return factor * min(1.0, used)
