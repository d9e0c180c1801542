"""The quasi-Newton search for a loss with kinks, as an ℓ₁ term or bounds on x give it.

A step that stops short of a kink learns nothing of it, and the next runs into it again. So a trial
point that was rejected adds a curvature pair to the memory, as a null step does in a bundle
method, and the direction turns to follow the kink. Descent is certified as ever, but nothing
proves that such a run ends at a stationary point.
"""

from dataclasses import dataclass, replace

from maid_torch.lower import CurvatureError
from maid_torch.outer.line_search import Outcome, backtrack
from maid_torch.outer.methods.directions import Memory, Move, first_move, has_curvature
from maid_torch.outer.objective import Gradient, Objective, Point
from maid_torch.outer.progress import Pair, Progress
from maid_torch.outer.settings import Settings
from maid_torch.outer.stopping import AT_KINK, resolution


@dataclass(frozen=True)
class NullSteps:
    """The search.

    Attributes:
        max_null_steps: In one step. The paper's method then takes over.
        patience: The run ends after so many steps against a kink, with next to no gain between.
    """

    max_null_steps: int = 10
    patience: int = 5

    def search(
        self,
        objective: Objective,
        settings: Settings,
        progress: Progress,
        memory: Memory,
        kink_steps: int,
        gradient: Gradient,
        move: Move,
        trials: int,
    ) -> tuple[Outcome | None, Progress, Memory, int]:
        """Take null steps while searches fail, and end a run whose steps kinks have made tiny."""
        if kink_steps >= self.patience:
            return AT_KINK, progress, memory, 0
        for null_steps in range(self.max_null_steps):
            step, rejected = backtrack(objective, settings, gradient.z, *move, trials)
            if step is not None:
                small = step.decrease < resolution(objective, settings, progress)
                hindered = bool(null_steps or step.size < move.size)
                return step, progress, memory, kink_steps + hindered if small else 0
            if (pair := _pair_to(objective, rejected, gradient, progress.accuracy.delta)) is None:
                break
            last = progress.last_pair(objective.current.theta, gradient.whole)
            memory = memory.updated(last, settings.memory).updated(pair, settings.memory)
            progress = replace(progress, previous=None)
            move = first_move(objective, settings, progress, memory, gradient)
        return None, progress, memory, kink_steps + 1


def _pair_to(
    objective: Objective, trial: Point | None, gradient: Gradient, delta: float
) -> Pair | None:
    """Return the curvature pair that leads to a rejected trial, if there is a good one."""
    if trial is None or not trial.finite:
        return None
    try:
        there = objective.hypergradient(trial, delta).z
    except (CurvatureError, FloatingPointError):
        return None
    pair = trial.theta - objective.current.theta, there - gradient.whole
    return pair if has_curvature(*pair) else None
