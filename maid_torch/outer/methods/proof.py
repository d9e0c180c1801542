"""A round's proof: the intervals at its two ends are narrowed just until they part."""

from dataclasses import dataclass

from torch import Tensor

from maid_torch.outer.objective import Objective, Point, certain_decrease


@dataclass(frozen=True)
class Proof:
    """The narrowing is uncertified: it stays in the type of x, with an accuracy for each sample.

    A step rests on nothing but the last evaluation of each end, by the closure.

    Attributes:
        interval_share: The half-width to aim for in each interval, as a part of the decrease.
        refinements: The most times that an end is narrowed.
    """

    interval_share: float = 0.3
    refinements: int = 8

    def __call__(
        self, objective: Objective, theta: Tensor, hoped: float, expected: float
    ) -> Point | None:
        """Return the point ``theta``, if it is proved better.

        Its first interval has the half-width that is ``hoped`` to do. It fails if it shows no gain
        with intervals that would show the one which is ``expected``.
        """
        here = objective.current
        trial = objective.proposed(theta, max(self.interval_share * expected, hoped))
        for _ in range(self.refinements):
            if certain_decrease(here, trial) > 0:
                here = objective.current = objective.confirmed(here)
                trial = objective.confirmed(trial)
                if certain_decrease(here, trial) > 0:
                    return trial if objective.verified(trial).finite else None
            wider = max(here, trial, key=lambda point: point.half_width)
            if (wanted := self._next_half_width(here, trial, wider, expected)) is None:
                break
            narrowed = objective.narrowed(wider, wanted)
            here, trial = (narrowed, trial) if wider is here else (here, narrowed)
        objective.current = objective.confirmed(here)  # The next attempt will need it as narrow.
        return None

    def _next_half_width(
        self, here: Point, trial: Point, wider: Point, expected: float
    ) -> float | None:
        """Return what to ask of the ``wider`` end, or ``None`` if the round has failed."""
        spent = wider.exhausted and not wider.solution.unfinished
        if not trial.finite or spent or certain_decrease(trial, here) >= 0:
            return None
        seen = here.solution.loss - trial.solution.loss
        if seen <= 0 and wider.half_width <= 2 * self.interval_share * expected:
            return None
        return min(self.interval_share * (seen if seen > 0 else expected), wider.half_width / 2)
