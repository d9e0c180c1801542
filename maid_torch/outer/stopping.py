"""When a run has converged, and when it can go no further."""

import torch
from torch import Tensor

from maid_torch.outer.line_search import Step, backtrack, longest
from maid_torch.outer.objective import Objective
from maid_torch.outer.settings import Settings
from maid_torch.outer.state import Finished, Status

MAX_ROUNDS = 100
"""The most times that one step raises the accuracy for the same reason."""

_LAST_TRIALS = 60


def tolerance(objective: Objective, settings: Settings) -> float:
    """Return the gradient norm that counts as zero.

    It is relative to the largest gradient seen, unless the loss here is too small and too flat for
    that to be its scale, as after a start far up a steep slope.
    """
    local = abs(objective.current.solution.loss)
    if pair := objective.last_pair():
        s, y = pair
        local += (s.dot(y) / s.dot(s)).nan_to_num(0.0).clamp(min=0).item()
    return settings.tolerance * min(objective.state.steepest, local)


def last_search(objective: Objective, settings: Settings, z: Tensor, omega: float) -> Step:
    """With no more accuracy to be had, try every size. Failing that, say why the run ends."""
    if step := backtrack(objective, settings, z, z, longest(z, settings), _LAST_TRIALS):
        return step
    slope, norm = nearby_slope(objective, settings, z), z.norm().item()
    small = norm + omega <= settings.tolerance * slope
    constant = slope == norm == 0 and objective.current.at_rounding_level
    raise Finished(Status.CONVERGED if small or constant else Status.PRECISION_LIMIT)


def nearby_slope(objective: Objective, settings: Settings, z: Tensor) -> float:
    """Measure the loss's scale directly: a run that starts at an optimum has seen no slope."""
    move = settings.max_move * torch.ones_like(z).copysign(z)
    return max(objective.certain_slope(move), objective.certain_slope(-move))
