"""What an optimizer reports of each step."""

import math
from typing import NamedTuple, TypedDict

from maid_torch.lower import Solution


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
    omega: float


def step_record(
    step: int, work: float, seconds: float, solution: Solution | None, size: float = 0.0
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
        omega=math.nan,
    )


Stretch = tuple[float, float, tuple[float, ...]]
"""A round's minibatches: the work before and after them, and their losses."""


class Course(NamedTuple):
    """What a picture of a run needs beside its records."""

    first: tuple[float, float, float] | None = None  # the first loss, and its interval
    rounds: tuple[Stretch, ...] = ()

    def after(self, step: int, before: Solution, stretch: Stretch | None) -> "Course":
        first = (before.loss, before.loss_lower, before.loss_upper) if step == 1 else self.first
        return Course(first, (*self.rounds, stretch) if stretch else self.rounds)
