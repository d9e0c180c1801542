"""The whole loop of a run: its time limit, its bar, and when nothing is left to gain."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from maid_torch.lower import ANY_ACCURACY, LowerSolution, unwrap
from maid_torch.outer.history import StepRecord
from maid_torch.runtime.work import Meter

# A run has settled once its latest steps gained this little of the loss and of its fall.
_OF_LOSS, _OF_FALL = 2e-3, 1e-2
_LEAST_STEPS = 2  # of those
_EARLIER = 0.7  # the most of the work that comes before them
_SCORED, _REFINEMENTS = 1e-3, 8  # the relative accuracy of a solution that is scored
_PATIENCE = 5  # steps without a better score, at the least


class OutOfTime(Exception):
    """Ends a solve at the time limit."""


def settled(first: float, history: Sequence[StepRecord]) -> str | None:
    """Say so, if a run that began at the loss ``first`` has lately gained next to nothing."""
    last = history[-1]
    work = _EARLIER * last["work"]
    earlier = [record for record in history[:-_LEAST_STEPS] if record["work"] <= work]
    if not earlier:
        return None
    gain = earlier[-1]["loss"] - last["loss"]
    if gain > min(_OF_LOSS * abs(last["loss"]), _OF_FALL * (first - last["loss"])):
        return None
    return (
        f"The last {last['step'] - earlier[-1]['step']} steps lowered the loss by only {gain:.2g}. "
        "That does not show a minimum: a loop over `step` goes on from here."
    )


def solved_well(problem: Any) -> LowerSolution:
    """Return a solution that is fine enough to be scored, as that of a step need not be."""
    solution: LowerSolution = problem.solve(ANY_ACCURACY)
    for _ in range(_REFINEMENTS):
        wanted = _SCORED * unwrap(solution)[1].size
        if solution.eps <= wanted or not solution.converged:
            break
        solution = problem.solve(max(wanted, _SCORED * solution.eps) / 2)
    return solution


class Best:
    """The lowest score so far, and the state that had it."""

    def __init__(self) -> None:
        self.score, self.step, self.state = math.inf, 0, list[Any]()

    @staticmethod
    def number(score: Any) -> float:
        try:
            return float(score.detach() if hasattr(score, "detach") else score)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"`monitor` must return one number, not {score!r}.") from None

    def reason(self) -> str:
        return f"`monitor` was lowest after step {self.step}, whose parameters are put back."

    def offer(self, value: float, step: int, state: Callable[[], list[Any]]) -> None:
        if math.isnan(value) and not self.state:
            raise ValueError("`monitor` gave NaN for the first parameters.")
        if value < self.score or not self.state:
            self.score, self.step, self.state = value, step, state()

    def is_stale(self, step: int) -> bool:
        return step - self.step >= max(_PATIENCE, self.step // 2)


@contextmanager
def watched(
    seconds: float | None,
    progress: bool | str,
    work: float,
    budget: float | None,
    text: Callable[[], str],
) -> Iterator[None]:
    """Show a bar, and raise :class:`OutOfTime` from any evaluation after so many ``seconds``."""
    deadline, bar = time.monotonic() + (math.inf if seconds is None else seconds), None
    kernel = getattr(
        getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)(), "kernel", None
    )
    if (sys.stderr.isatty() or kernel is not None) if progress == "auto" else progress:
        from tqdm.auto import tqdm

        bar = tqdm(total=budget, initial=int(work), unit=" work", leave=False)

    def watch(done: float) -> None:
        if time.monotonic() > deadline:
            raise OutOfTime
        if bar is not None and int(done) > bar.n:
            bar.set_postfix_str(text(), refresh=False)
            bar.update(int(done) - bar.n)

    try:
        with Meter(spent=work, watch=watch, deadline=deadline).running():
            yield
    finally:
        if bar is not None:
            bar.close()
