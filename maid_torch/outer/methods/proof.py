"""A round's proof: the intervals at its two ends are narrowed just until they part.

The narrowing is rough. It stays in the type of x, and works only on the samples that carry an
interval's width. A step rests on nothing but the last evaluation of each end, by the closure.
"""

from torch import Tensor

from maid_torch.outer.objective import Objective, Point, certain_decrease

_WIDTH = 0.3  # the half-width to aim for in each interval, as a part of the decrease
_REFINEMENTS = 8


def verdict(objective: Objective, theta: Tensor, loss: float, expected: float) -> Point | None:
    """Return the point ``theta``, if it is proved better.

    Its minibatches had about this ``loss``, and it is ``expected`` to gain so much.
    """
    here = objective.current
    trial = objective.proposed(theta, max(_WIDTH * expected, here.solution.loss_lower - loss))
    for _ in range(_REFINEMENTS):
        if certain_decrease(here, trial) > 0:
            here = objective.current = objective.confirmed(here)
            trial = objective.confirmed(trial)
            if certain_decrease(here, trial) > 0:
                return trial if objective.verified(trial).finite else None
        wider = max(here, trial, key=lambda point: point.half_width)
        if (half_width := _next_half_width(here, trial, wider, expected)) is None:
            break
        narrowed = objective.narrowed(wider, half_width)
        here, trial = (narrowed, trial) if wider is here else (here, narrowed)
    objective.current = objective.confirmed(here)  # The next attempt will need it as narrow.
    return None


def _next_half_width(here: Point, trial: Point, wider: Point, expected: float) -> float | None:
    """Return what to ask of the ``wider`` end, or ``None`` if the round has failed."""
    spent = wider.exhausted and not wider.solution.unfinished
    if not trial.finite or spent or certain_decrease(trial, here) >= 0:
        return None
    seen = here.solution.loss - trial.solution.loss
    if seen <= 0 and wider.half_width <= 2 * _WIDTH * expected:
        return None
    return min(_WIDTH * (seen if seen > 0 else expected), wider.half_width / 2)
