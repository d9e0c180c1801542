"""A look for a lower valley, before a run with one hyperparameter ends.

A search over a grid, which is the usual tool for one, sees every valley. A few long steps see the
wide ones, and lead off a plateau.
"""

import warnings

import torch

from maid_torch.outer.line_search import Step, resolved
from maid_torch.outer.objective import AnotherProblem, Objective, certain_decrease
from maid_torch.outer.settings import Settings

_DISTANCES = range(2, 9, 2)  # in the parameter's units
_RIDGE = 0.05  # A loss that is higher by this part ends the look in its direction.


def lower_valley(objective: Objective, settings: Settings) -> Step | None:
    """Return a long step that lowers the loss, if there is one. Runs with ``mu`` take none."""
    statement, theta = objective.current.level.statement, objective.current.theta
    if len(theta) > 1 or statement.mu is not None or not statement.convex or settings.max_move:
        return None
    for direction in (-torch.ones_like(theta), torch.ones_like(theta)):
        tried = theta
        for distance in _DISTANCES:
            here = objective.current
            ridge = _RIDGE * abs(here.solution.loss)
            last, tried = tried, objective.parameters.project(theta + distance * direction)
            if torch.equal(tried, last):
                break
            try:
                trial = objective.trial(tried, here.solution.accuracy_for(ridge))
                trial = resolved(objective, trial, settings.tolerance * ridge)
            except (ArithmeticError, torch.linalg.LinAlgError):
                break  # The point is ours, and may lie outside the functions' domain.
            except ValueError as error:  # So may this one, or it may be a fault of the user's.
                if isinstance(error, AnotherProblem):
                    raise
                warnings.warn(f"A look for a lower valley ended at an error: {error}", stacklevel=2)
                break
            decrease = certain_decrease(objective.current, trial)
            if decrease > settings.tolerance * ridge and objective.verified(trial).finite:
                return Step(trial, distance, decrease)
            if not trial.solution.loss < here.solution.loss + ridge:
                break
    return None
