"""The loop over an optimizer's steps, with its limits and callbacks. Every run goes through it."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

from maid_torch.outer.base import InexactOptimizer, OwnClosure, Solvable
from maid_torch.outer.history import StepRecord
from maid_torch.outer.progress import Status
from maid_torch.outer.progress_bar import ProgressBar, Style
from maid_torch.runtime.work import Meter, unmetered

STEP_LIMIT = "step limit"


class Ending(NamedTuple):
    """Why a run ended."""

    status: str
    reason: str | None = None


class Moment(TypedDict):
    """Where a run is when its callback is called."""

    step: int  # the number of the step that was taken, or is being proposed
    work: float
    seconds: float
    accepted: bool  # false in the middle of a round


class Stop(Exception):
    """Ends a run, even in the middle of a solve. Its arguments are those of an :class:`Ending`."""


@dataclass(frozen=True)
class LittleGain:
    """The rule that ends a run whose latest steps have hardly lowered the loss.

    Attributes:
        tolerance: Returns the gain that counts as little, given the loss and its fall so far.
        steps: The gain is taken over at least so many steps,
        work_share: which must have done at least this share of the run's work.
    """

    tolerance: Callable[[float, float], float]
    steps: int = 2
    work_share: float = 0.0

    def ending(self, first_loss: float, course: Sequence[tuple[float, float]]) -> Ending | None:
        """Judge a ``course``, which has the work and the loss before its steps and after each."""
        (work, loss), earlier = course[-1], course[: -self.steps]
        earlier = [point for point in earlier if point[0] <= (1 - self.work_share) * work]
        if not earlier or (gain := earlier[-1][1] - loss) > self.tolerance(loss, first_loss - loss):
            return None
        return Ending(
            Status.SETTLED,
            f"The last {len(course) - len(earlier)} steps lowered the loss by only {gain:.2g}. "
            "That does not show a minimum: a loop over `step` goes on from here.",
        )


def drive(
    optimizer: InexactOptimizer,
    problem: Solvable,
    *,
    before_steps: Callable[[], None] | None = None,
    after_step: Callable[[StepRecord], Ending | None] | None = None,
    callback: Callable[[Moment], str | None] | None = None,
    watch: Callable[[float], None] | None = None,
    little_gain: LittleGain | None = None,
    max_steps: int | None = None,
    deadline: float = math.inf,
    progress: Style | None = None,
) -> Ending:
    """Take steps until the optimizer is done, or a limit or a callback ends the run.

    The parameters are then those of an accepted step, and another call goes on from there.

    Args:
        optimizer: MAID or a baseline. Its ``budget`` is the limit on the work.
        problem: What it minimises.
        before_steps: Is called first, within the time limit.
        after_step: Is given each step's record, and may return an ending.
        callback: Is called after each accepted step, and several times in a round with the
            parameters at what it would propose. It may return a figure for the progress bar.
        watch: Is given the work so far before each evaluation, and may raise :class:`Stop`.
        little_gain: When the steps no longer pay. With ``None`` they always do.
        max_steps: The most steps in this call.
        deadline: The time limit, by ``time.monotonic``. A round is fitted to it.
        progress: How to show the run's progress, if at all.
    """
    optimizer.forget_unfinished_step()
    bar = ProgressBar(progress, optimizer.budget, optimizer.work, deadline)
    begun = len(optimizer.history)
    origin = time.monotonic() - (optimizer.history[-1]["seconds"] if begun else 0.0)

    def call_back(work: float, accepted: bool = False) -> None:
        step, seconds = len(optimizer.history) + (not accepted), time.monotonic() - origin
        if callback:
            bar.note(callback(Moment(step=step, work=work, seconds=seconds, accepted=accepted)))

    closure = OwnClosure(optimizer, problem, call_back if callback else None)

    def before_evaluation(work: float) -> None:
        if watch:
            watch(work)
        if time.monotonic() > deadline:
            raise Stop(Status.TIME_LIMIT, "The time is up.")
        bar.advance(work, meter.activity)

    def limit() -> Ending | None:
        if len(optimizer.history) - begun == max_steps:
            return Ending(STEP_LIMIT)
        if little_gain is None:
            return None
        records = optimizer.history[begun:]
        first = (optimizer.course.first or [optimizer.history[0]["loss"]])[0]
        course = [(0.0, first)] * (not begun) + [(r["work"], r["loss"]) for r in records]
        return little_gain.ending(first, course)

    meter = Meter(spent=optimizer.work, watch=before_evaluation, deadline=deadline)
    try:
        with closing(bar), meter.running():
            if before_steps:
                before_steps()
            while not optimizer.done:
                optimizer.step(closure)
                if (record := optimizer.history[-1])["step_size"]:
                    with unmetered(), problem.undisturbed():
                        call_back(record["work"], accepted=True)
                bar.step(record)
                ending = after_step(record) if after_step else None
                if not optimizer.done and (ending := ending or limit()):
                    return ending
    except Stop as stop:
        return Ending(*stop.args)
    return Ending(optimizer.status, optimizer.reason)
