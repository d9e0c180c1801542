"""The optimizer's constants, what it carries from step to step, and what it reports."""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, TypedDict

from torch import Tensor

from maid_torch.directions import Pair

ANY_ACCURACY = 1e30
"""Asks a solver for nothing. It is finite, so that a user's solver may compute with it."""


class Status(StrEnum):
    """Why the optimizer stopped. Each member equals its text."""

    RUNNING = "running"
    CONVERGED = "converged"
    BUDGET_SPENT = "budget spent"
    PRECISION_LIMIT = "precision limit"


class Finished(Exception):
    """No further step can be taken."""

    def __init__(self, status: Status) -> None:
        self.status = status


class StepRecord(TypedDict):
    """One call of ``step``. A last call that could not move has ``step_size`` zero."""

    step: int
    work: float
    seconds: float
    loss: float
    loss_lower: float
    loss_upper: float
    eps: float
    delta: float
    step_size: float
    grad_norm: float
    decrease: float


@dataclass(frozen=True)
class Settings:
    """The method's constants. :class:`MAIDOptimizer` describes them."""

    direction: str
    tolerance: float
    descent_margin: float
    sufficient_decrease: float
    step_shrink: float
    step_growth: float
    accuracy_shrink: float
    accuracy_growth: float
    max_backtracks: int
    memory: int
    max_move: float

    def __post_init__(self) -> None:
        rules = {
            "direction": (self.direction in ("lbfgs", "gradient"), "'lbfgs' or 'gradient'"),
            "tolerance": (0 <= self.tolerance < 1, "at least 0 and below 1"),
            "descent_margin": (0 < self.descent_margin < 1, "between 0 and 1"),
            "sufficient_decrease": (
                0 < self.sufficient_decrease < self.descent_margin,
                "between 0 and `descent_margin`",
            ),
            "step_shrink": (0 < self.step_shrink < 1, "between 0 and 1"),
            "accuracy_shrink": (0 < self.accuracy_shrink < 1, "between 0 and 1"),
            "step_growth": (1 <= self.step_growth < math.inf, "at least 1"),
            "accuracy_growth": (1 <= self.accuracy_growth < math.inf, "at least 1"),
            "max_backtracks": (self.max_backtracks >= 1, "at least 1"),
            "memory": (self.memory >= 1, "at least 1"),
            "max_move": (0 < self.max_move < math.inf, "positive and finite"),
        }
        for name, (valid, rule) in rules.items():
            if not valid:
                raise ValueError(f"`{name}` must be {rule}, not {getattr(self, name)!r}.")


@dataclass
class State:
    """What one step hands to the next. Fields are replaced, never changed in place."""

    eps: float | None  # the lower accuracy to ask for; None until derived
    delta: float | None  # the adjoint's
    step_size: float | None  # the next first guess along the gradient
    steepest: float = 0.0  # the largest ‖z‖ so far
    previous: Pair | None = None  # θ and z before the last step
    pairs: tuple[Pair, ...] = ()
    stretch: float = 1.0  # lengthens the direction while steps show no curvature
    constants: dict[str, float] = field(default_factory=dict)  # those of ω
    power_vector: Tensor | None = None
    layout: tuple[int, ...] = ()  # which parameters the vectors above describe

    def continued(self, layout: tuple[int, ...]) -> "State":
        """Return a copy for the next step, without what no longer fits the trainable parameters."""
        if layout == self.layout:
            return replace(self)
        return State(self.eps, self.delta, self.step_size, layout=layout)

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "State":
        """Rebuild a state from its fields, wherever loading has put their tensors."""

        def on_cpu(value: Any) -> Any:
            if isinstance(value, tuple | list):
                return tuple(map(on_cpu, value))
            return value.cpu() if isinstance(value, Tensor) else value

        return cls(**{name: on_cpu(value) for name, value in saved.items()})
