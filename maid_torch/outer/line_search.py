"""Backtracking that accepts a step only when the exact loss provably falls."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from maid_torch.outer.history import Stretch
from maid_torch.outer.objective import Objective, Point, certain_decrease
from maid_torch.outer.progress import Finished
from maid_torch.outer.settings import Settings


@dataclass(frozen=True, eq=False)
class Step:
    """An accepted step. The exact loss fell by at least ``decrease``."""

    point: Point
    size: float
    decrease: float
    minibatches: Stretch | None = None


Outcome = Step | Finished


class Search(NamedTuple):
    """The step that a search accepted, or else the last trial that it turned down, if any."""

    step: Step | None
    rejected: Point | None = None

    @property
    def obstacle(self) -> str | None:
        """Why that trial had no interval, if it had none."""
        return self.rejected.solution.fault if self.rejected else None


def longest(direction: Tensor, objective: Objective, settings: Settings) -> float:
    """Return the size at which some coordinate moves by ``max_move``, or else by its unit."""
    if settings.max_move is None:
        return 1 / (direction.abs().max().item() or 1.0)
    return settings.max_move / ((direction * objective.parameters.units).abs().max().item() or 1.0)


@dataclass(frozen=True)
class Backtracking:
    """Backtracking to the Armijo condition, on intervals: upper′ ≤ lower − λ zᵀ(θ − θ′).

    Attributes:
        interval_share: The half-width to aim for in an interval, over the predicted decrease.
        least_shrink: Quadratic interpolation shortens a step by no more, as the loss may jump.
        refinements: How often the wider interval is narrowed, if a trial only looks good enough.
    """

    interval_share: float = 0.1
    least_shrink: float = 0.1
    refinements: int = 2

    def __call__(
        self,
        objective: Objective,
        settings: Settings,
        gradient: Tensor,
        direction: Tensor,
        size: float,
        trials: int,
        eps: float | None = None,
    ) -> Search:
        """Try ``θ − size·direction``, projected on the bounds, with ever smaller sizes.

        With ``eps`` given this is the paper's search, at one accuracy and with a fixed shrinking
        factor. Without, the accuracy follows the predicted decrease and the size is interpolated.
        """
        adaptive = eps is None
        rejected = None
        for _ in range(trials):
            here = objective.current
            theta = objective.parameters.project(here.theta - size * direction)
            predicted = gradient.dot(here.theta - theta).item()
            shrink = settings.step_shrink
            if predicted < here.half_width and (here.exhausted or not adaptive):
                break  # This decrease would be lost in the interval, and so would any smaller.
            if predicted > 0 and theta.isfinite().all():
                required = settings.sufficient_decrease * predicted
                accuracy = (
                    here.solution.accuracy_for(self.interval_share * predicted)
                    if eps is None
                    else eps
                )
                trial = objective.trial(theta, accuracy)
                if adaptive:
                    trial = self.resolved(objective, trial, required)
                decrease = certain_decrease(objective.current, trial)
                proved = decrease >= required and decrease > 0  # The paper's ψ ≤ 0.
                rejected = objective.verified(trial) if proved else trial
                if proved and rejected.finite:
                    return Search(Step(trial, size, decrease))
                if adaptive and not proved:
                    shrink = self._interpolate(objective.current, trial, predicted, shrink)
            size *= shrink
        return Search(None, rejected)

    def resolved(self, objective: Objective, trial: Point, required: float) -> Point:
        """Narrow the intervals of a trial that looks good enough but is not yet proved so."""
        for _ in range(self.refinements):
            spare = objective.current.solution.loss - trial.solution.loss - required
            if certain_decrease(objective.current, trial) >= required or not spare > 0:
                break
            if objective.current.half_width >= trial.half_width:
                objective.refine(objective.current.solution.accuracy_for(spare / 4))
            else:
                trial = objective.refined(trial, trial.solution.accuracy_for(spare / 4))
        return trial

    def _interpolate(self, here: Point, trial: Point, predicted: float, most: float) -> float:
        """Return where the parabola through the two losses is lowest, as a fraction of the step."""
        excess = trial.solution.loss - here.solution.loss + predicted
        if not excess > 0:
            return most
        return min(most, max(self.least_shrink, predicted / (2 * excess)))


backtrack = Backtracking()
