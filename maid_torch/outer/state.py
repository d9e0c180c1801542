"""What an optimizer carries from step to step, and what it reports."""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, TypedDict

from torch import Tensor

from maid_torch.lower import LowerSolution
from maid_torch.outer.directions import Pair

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

    def __init__(self, status: Status, reason: str | None = None) -> None:
        self.status, self.reason = status, reason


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
    proved: bool


def step_record(
    step: int, work: float, seconds: float, solution: LowerSolution | None, size: float = 0.0
) -> StepRecord:
    """Return a record of ``solution``, with no hypergradient and no decrease yet."""
    return StepRecord(
        step=step,
        work=work,
        seconds=seconds,
        loss=solution.loss if solution else math.nan,
        loss_lower=solution.loss_lower if solution else -math.inf,
        loss_upper=solution.loss_upper if solution else math.inf,
        eps=solution.eps if solution else math.inf,
        delta=math.nan,
        step_size=size,
        grad_norm=math.nan,
        decrease=0.0,
        proved=solution.proved if solution else True,
    )


@dataclass(frozen=True)
class Adam:
    """What one minibatch round hands to the next."""

    rate: float
    length: int  # the minibatches in a round
    mean: Tensor | None = None  # of z
    square: Tensor | None = None
    steps: int = 0  # that those two averages hold
    drawn: int = 0  # the minibatches so far, those of failed rounds too
    strikes: int = 0  # the rounds in a row that did not pay
    decrease: float = 0.0  # that is expected of the next round, once one was accepted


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
    units: Tensor | None = None  # each coordinate's, in which all the above are counted
    peaks: Tensor | None = None  # each coordinate's largest |z| so far
    straight: Tensor | None = None  # whose z the last step, a full one, hardly changed
    first_loss: float | None = None
    steps: int = 0
    surveyed: int = 0  # the step at which a crawl was last looked into
    crawl: int = 0  # steps against a kink since the last that gained much
    adam: Adam | None = None
    rounds_over: bool = False
    wary: bool = False  # whether a trial point has had less curvature than `mu`

    def continued(self, layout: tuple[int, ...]) -> "State":
        """Return a copy for the next step, without what no longer fits the trainable parameters."""
        if layout == self.layout:
            return replace(self)
        return State(self.eps, self.delta, self.step_size, layout=layout)

    def rescale(self, factors: Tensor) -> None:
        """Convert to units that are larger by ``factors``."""
        self.units = factors if self.units is None else self.units * factors
        self.pairs = tuple((s / factors, y * factors) for s, y in self.pairs)
        if self.previous is not None:
            self.previous = self.previous[0] / factors, self.previous[1] * factors
        if self.peaks is not None:
            self.peaks = self.peaks * factors
            self.steepest = self.peaks.max().item()
        self.constants, self.power_vector = {}, None

    def saved(self) -> dict[str, Any]:
        return vars(self) | {"adam": self.adam and vars(self.adam)}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "State":
        """Rebuild a state from its fields, wherever loading has put their tensors.

        Those that format 1 lacks have defaults that mean what it did.
        """

        def on_cpu(value: Any) -> Any:
            if isinstance(value, tuple | list):
                return tuple(map(on_cpu, value))
            return value.cpu() if isinstance(value, Tensor) else value

        values = {name: on_cpu(value) for name, value in saved.items()}
        if adam := values.get("adam"):
            values["adam"] = Adam(**{name: on_cpu(value) for name, value in adam.items()})
        return cls(**values)
