"""Steps that go far beyond what the gradient can see: off a plateau, or into a lower valley."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from maid_torch.lower import CurvatureError
from maid_torch.outer.line_search import Step, backtrack
from maid_torch.outer.objective import AnotherProblem, Gradient, Objective, Point, certain_decrease
from maid_torch.outer.progress import Pair
from maid_torch.outer.settings import Settings


@dataclass(frozen=True)
class LongSteps:
    """Searches that march along a line in equal strides. Their steps are proved like any other.

    Attributes:
        stride: In the parameters' units.
        valley_strides: How many are taken to each side of a single parameter.
        plateau_strides: How many are taken across a plateau.
        ridge: A loss that is higher by this part ends the march to a valley.
        flatness: A coordinate is on a plateau if neither its gradient nor its row of the Hessian
            changes the loss by this part, over one unit.
        recent_pairs: So many curvature pairs stand for the Hessian in that test.
    """

    stride: float = 2
    valley_strides: int = 4
    plateau_strides: int = 24
    ridge: float = 0.05
    flatness: float = 1e-3
    recent_pairs: int = 3

    def lower_valley(self, objective: Objective, settings: Settings) -> Step | None:
        """Look to both sides of a single parameter, as the grid that is its usual tool would.

        A run with ``mu`` does not, since that may not hold far away.
        """
        spec, theta = objective.current.level.spec, objective.current.theta
        if len(theta) > 1 or spec.mu is not None or not spec.convex or settings.max_move:
            return None
        ridge = self.ridge * abs(objective.current.solution.loss)
        for sign in (-1.0, 1.0):
            line = self._march(objective, torch.full_like(theta, sign), self.valley_strides, ridge)
            for trial in line:
                if step := self._proved(objective, trial, settings.tolerance * ridge):
                    return step
                if not trial.solution.loss < objective.current.solution.loss + ridge:
                    break
        return None

    def off_plateau(
        self, objective: Objective, settings: Settings, gradient: Gradient, pairs: Sequence[Pair]
    ) -> Step | None:
        """Move the coordinates whose gradient is tiny, but grows downhill, until the loss falls.

        A logarithm that is far from its range is such a one: the loss is like c − a·exp(θ). Steps
        along the gradient leave it behind, and a small gradient would then pass for convergence.
        """
        here, z = objective.current, gradient.z
        small = self.flatness * abs(here.solution.loss)
        flat = (z != 0) & (z.abs() < small)
        for s, y in pairs[-self.recent_pairs :]:
            flat &= y.abs() < small * s.abs().max()
        if not (flat.any() and small and here.level.spec.convex) or settings.max_move:
            return None
        if (steeper := self._steeper(objective, gradient, -z.sign() * flat, small)) is None:
            return None
        best = objective.current
        for trial in self._march(objective, steeper, self.plateau_strides, small):
            if not trial.solution.loss < best.solution.loss + small:
                break
            best = min(best, trial, key=lambda point: point.solution.loss)
        return None if best.theta is here.theta else self._proved(objective, best, small)

    def _steeper(
        self, objective: Objective, gradient: Gradient, direction: Tensor, half_width: float
    ) -> Tensor | None:
        """Return the part of ``direction`` in which one stride at least doubles the gradient."""
        for trial in self._march(objective, direction, 1, half_width):
            try:
                there = objective.hypergradient(trial, objective.delta).z
            except (CurvatureError, FloatingPointError):
                return None
            if (direction := direction * (there / gradient.whole > 2)).any():
                return direction
        return None

    def _march(
        self, objective: Objective, direction: Tensor, strides: int, half_width: float
    ) -> Iterator[Point]:
        """Yield the points along a line, until it meets the bounds or leaves the domain."""
        start = last = objective.current.theta
        for count in range(1, strides + 1):
            theta = objective.parameters.project(start + count * self.stride * direction)
            if torch.equal(theta, last):
                return
            try:
                accuracy = objective.current.solution.accuracy_for(half_width)
                trial = objective.trial(last := theta, accuracy)
            except (ArithmeticError, torch.linalg.LinAlgError):
                return  # The point is ours, and may lie outside the functions' domain.
            except ValueError as error:  # So may this one, or it may be a fault of the user's.
                if isinstance(error, AnotherProblem):
                    raise
                warnings.warn(f"A look for a lower valley ended at an error: {error}", stacklevel=2)
                return
            if not trial.finite:
                return
            yield trial

    def _proved(self, objective: Objective, trial: Point, required: float) -> Step | None:
        trial = backtrack.resolved(objective, trial, required)
        decrease = certain_decrease(objective.current, trial)
        always = trial.level.spec.mu is not None  # So far away, `mu` may no longer hold.
        if decrease > required and objective.verified(trial, always).finite:
            return Step(trial, (trial.theta - objective.current.theta).abs().max().item(), decrease)
        return None
