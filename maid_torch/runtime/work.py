"""Counting work, and stopping in mid-solve when it runs out.

The closure stands between the optimizer and the problem, so the two meet in a context variable:
a problem reports each pass over its samples to every meter that is running.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import accumulate

_running: ContextVar[tuple["Meter", ...]] = ContextVar("meters", default=())


class BudgetSpent(Exception):
    """The next evaluation would exceed a meter's budget."""


class Meter:
    """Adds up work: one unit is a gradient or second-derivative product over all samples.

    Args:
        budget: The work that may not be exceeded.
        spent: The work already done.
        watch: Called before each evaluation with the work so far. It may raise, to stop a solve.
        deadline: When the watch will stop it, by ``time.monotonic``.

    Attributes:
        activity: What the work is for just now, in words.
    """

    def __init__(
        self,
        budget: float | None = None,
        spent: float = 0.0,
        watch: Callable[[float], None] | None = None,
        deadline: float = math.inf,
    ) -> None:
        self.budget = math.inf if budget is None else budget
        self.spent = spent
        self.seconds: dict[str, float] = defaultdict(float)
        self.watch, self.deadline, self.activity = watch, deadline, ""

    @contextmanager
    def running(self) -> Iterator["Meter"]:
        token = _running.set((*_running.get(), self))
        try:
            yield self
        finally:
            _running.reset(token)


def permit(pending: float) -> None:
    """Raise unless every running meter allows ``pending`` work that is not yet recorded."""
    for meter in _running.get():
        if meter.spent + pending > meter.budget:
            raise BudgetSpent
        if meter.watch:
            meter.watch(meter.spent + pending)


def affordable(prices: Sequence[float]) -> int:
    """Return how many evaluations at these prices the running meters' budgets allow, in turn."""
    count = len(prices)
    for meter in _running.get():
        _, *totals = accumulate(prices, initial=meter.spent)  # as `record` would add them
        count = min(count, sum(total <= meter.budget for total in totals))
    return count


def left() -> float:
    return min((meter.budget - meter.spent for meter in _running.get()), default=math.inf)


@contextmanager
def unmetered() -> Iterator[None]:
    """Let no meter see or stop this block."""
    token = _running.set(())
    try:
        yield
    finally:
        _running.reset(token)


def record(phase: str, work: float, seconds: float) -> None:
    for meter in _running.get():
        meter.spent += work
        meter.seconds[phase] += seconds


def announce(activity: str) -> None:
    for meter in _running.get():
        meter.activity = activity


def seconds_left() -> float:
    return min((meter.deadline for meter in _running.get()), default=math.inf) - time.monotonic()


def budget() -> float | None:
    """Return the least budget of the running meters, or ``None`` outside a run."""
    return min((meter.budget for meter in _running.get()), default=None)


evaluations: ContextVar[float | None] = ContextVar("evaluations", default=None)
"""How many on single samples the run may do that this one belongs to, or ``None`` outside a run.

By it a fast path tells whether it is worth compiling. It is zero where a proof may rest on the
result, which PyTorch's own operators must then give.
"""


@contextmanager
def among(count: float | None) -> Iterator[None]:
    """Set :data:`evaluations` for this block."""
    token = evaluations.set(count)
    try:
        yield
    finally:
        evaluations.reset(token)
