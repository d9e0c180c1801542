"""Steps that go far beyond what the gradient can see: off a plateau, or into a lower valley."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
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
        plateau_strides: The most that are taken across a plateau.
        ridge: A loss that is higher by this part ends the march to a valley.
        flatness: A coordinate is on a plateau if neither its gradient nor its row of the Hessian
            changes the loss by this part, over one unit.
        joint_flatness: The same for all such coordinates together. Many small slopes are no
            plateau.
        least_growth: The factor by which a stride must raise the gradient of such a coordinate.
        recent_pairs: So many curvature pairs stand for the Hessian.
    """

    stride: float = 2
    valley_strides: int = 4
    plateau_strides: int = 24
    ridge: float = 0.05
    flatness: float = 1e-3
    joint_flatness: float = 1e-2
    least_growth: float = 2
    recent_pairs: int = 3

    def lower_valley(
        self, objective: Objective, settings: Settings, at_kink: bool = False
    ) -> Step | None:
        """Look to both sides of a single parameter, as the grid that is its usual tool would.

        A run with ``mu``, which may not hold far away, does so only if it has ended ``at_kink``.
        A loss with kinks has many shallow minima.
        """
        spec, theta = objective.current.level.spec, objective.current.theta
        stays = spec.mu is not None and not at_kink
        if len(theta) > 1 or stays or not spec.convex or settings.max_move:
            return None
        ridge = self.ridge * abs(objective.current.solution.loss)
        for sign in (-1.0, 1.0):
            direction = torch.full_like(theta, sign)
            for trial in self._march(objective, theta, direction, self.valley_strides, ridge):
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
        if not 0 < z[flat].abs().sum() < self.joint_flatness * abs(here.solution.loss):
            return None
        if not here.level.spec.convex or settings.max_move:
            return None
        direction = -z.sign() * flat
        growth = self._growth(objective, gradient, direction, small)
        if not (steeper := flat & (growth > self.least_growth)).any():
            return None
        # At that rate, each coordinate reaches the plateau's edge after so many strides.
        strides = ((small / z.abs()).log() / growth.log()).clamp(max=self.plateau_strides)
        # The march begins one stride before that, so that its first point is the edge itself.
        start = here.theta + (self.stride * (strides - 1) * direction).where(steeper, 0.0)
        best, required = here, -small  # At the edge the loss need not have fallen yet.
        for trial in self._march(
            objective, start, direction * steeper, self.plateau_strides, small
        ):
            gain = best.solution.loss - trial.solution.loss
            best = trial if gain > 0 else best
            if not gain > required:
                break
            required = small
        return None if best is here else self._proved(objective, best, small)

    def _growth(
        self, objective: Objective, gradient: Gradient, direction: Tensor, half_width: float
    ) -> Tensor:
        """Return the factor by which one stride changes each entry of z, or zero if it fails."""
        for trial in self._march(objective, objective.current.theta, direction, 1, half_width):
            with suppress(CurvatureError, FloatingPointError):
                return objective.hypergradient(trial, objective.delta).z / gradient.whole
        return torch.zeros_like(direction)

    def _march(
        self, objective: Objective, start: Tensor, direction: Tensor, strides: int, width: float
    ) -> Iterator[Point]:
        """Yield points with intervals of this half-``width``, until a bound or the domain ends."""
        last = objective.current.theta
        for count in range(1, strides + 1):
            theta = objective.parameters.project(start + count * self.stride * direction)
            if torch.equal(theta, last):
                return
            try:
                accuracy = objective.current.solution.accuracy_for(width)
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
