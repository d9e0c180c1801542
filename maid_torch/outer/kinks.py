"""The quasi-Newton method for a loss with kinks, as an ℓ₁ term or bounds on x give it.

A step that stops short of a kink learns nothing of it, and the next runs into it again. So a trial
point that was rejected teaches the memory its hypergradient, as a null step does in a bundle
method, and the direction turns to follow the crease. Descent is certified as ever, but nothing
proves that such a run ends at a stationary point.
"""

from torch import Tensor

from maid_torch.lower import CurvatureError
from maid_torch.outer.directions import has_curvature
from maid_torch.outer.line_search import Step, backtrack
from maid_torch.outer.objective import Objective
from maid_torch.outer.quasi_newton import QuasiNewtonMethod
from maid_torch.outer.settings import Settings
from maid_torch.outer.stopping import at_kink, resolution

_TRIALS = 2
_NULL_STEPS = 10
_SAME = 0.01  # A move that a null step changes by less than this part would only fail again.
_PATIENCE = 5  # steps against a kink, with next to no gain between them


class KinkMethod(QuasiNewtonMethod):
    """Takes null steps where a search fails, and ends a run that kinks have brought to a crawl."""

    def search(self, z: Tensor, direction: Tensor, size: float) -> Step | None:
        objective, state = self.objective, self.state
        if state.crawl >= _PATIENCE:
            state.crawl = 0
            raise at_kink()
        for null_steps in range(_NULL_STEPS):
            objective.rejected = None
            if step := backtrack(objective, self.settings, z, direction, size, _TRIALS):
                small = step.decrease < resolution(objective, self.settings)
                state.crawl = state.crawl + bool(null_steps or step.size < size) if small else 0
                return step
            if not self._learn():
                break
            tried = size * direction
            direction, size = self.direction(z)
            if (size * direction - tried).norm() < _SAME * tried.norm():
                break
        state.crawl += 1
        return None

    def _learn(self) -> bool:
        """Put the pair that leads to the rejected trial into the memory, if there is a good one."""
        objective, state = self.objective, self.state
        if (trial := objective.rejected) is None or not trial.finite:
            return False
        objective.parameters.write(trial.theta)
        try:
            there = trial.solution.hypergradient(objective.parameters, self.delta).z
        except (CurvatureError, FloatingPointError):
            return False
        pair = trial.theta - objective.current.theta, there - objective.z
        if not has_curvature(*pair):
            return False
        state.pairs = (*self.memory()[0], pair)[-self.settings.memory :]
        state.previous = None
        return True


def full_batch_method(objective: Objective, settings: Settings) -> QuasiNewtonMethod:
    """Return the quasi-Newton method that suits the problem."""
    kind = QuasiNewtonMethod if objective.current.solution.smooth else KinkMethod
    return kind(objective, settings)
