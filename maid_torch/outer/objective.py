"""The exact loss as the outer iteration sees it: through a closure, inexactly."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from maid_torch.lower import CurvatureError, Hypergradient, LowerSolution, Minibatches
from maid_torch.outer.directions import Pair
from maid_torch.outer.parameters import Parameters
from maid_torch.outer.state import State
from maid_torch.runtime.work import Meter

# A user's solver reports no stall. It shows as no gain, however much is asked.
_NO_GAIN, _MUCH = 0.99, 1e-3


@dataclass(frozen=True, eq=False)
class Point:
    """Hyperparameters with a solution for them. It is ``exhausted`` if none better can be had."""

    theta: Tensor
    solution: LowerSolution
    exhausted: bool

    @property
    def finite(self) -> bool:
        return self.solution.fault is None

    @property
    def half_width(self) -> float:
        return (self.solution.loss_upper - self.solution.loss_lower) / 2


class Objective:
    """Evaluates the loss for one step, and keeps the best point at the step's start.

    Attributes:
        z: The latest hypergradient at the step's start, in today's units.
        rejected: The trial point that a line search turned down last.
        obstacle: Why the latest trial point had no interval, if it had none.
    """

    def __init__(
        self,
        solve: Callable[[float], LowerSolution],
        parameters: Parameters,
        state: State,
        meter: Meter,
    ) -> None:
        self._meter = meter
        self._solve = solve
        self.parameters = parameters
        self.state = state
        self.current: Point
        self.last: Hypergradient
        self.z = torch.full_like(parameters.units, math.nan)
        self.rejected: Point | None = None
        self.obstacle: str | None = None
        self._origin = parameters.read()
        if state.units is not None:
            parameters.rescale(state.units)
        self._first: LowerSolution | None = None

    @property
    def work(self) -> float:
        return self._meter.spent

    @property
    def begun(self) -> bool:
        return self._first is not None

    def begin(self, eps: float, theta: Tensor | None = None) -> None:
        """Solve at the step's start, which by default is where the parameters are."""
        theta = self.parameters.read() if theta is None else theta
        self.current = self._checked(self._evaluate(theta, eps))
        self._first = self._first or self.current.solution

    def end(self, accepted: Point | None) -> None:
        """Leave the parameters and the warm starts at ``accepted``, or else as they were."""
        if accepted is not None:
            self.parameters.write(accepted.theta)
            accepted.solution.start_here()
            return
        self.parameters.write(self._origin / self.parameters.units)
        if self._first is not None:
            self._first.rewind()

    def retreat(self, theta: Tensor) -> None:
        """Give up the step's start for ``theta``, even if no step from there is found."""
        self._origin = theta * self.parameters.units

    @property
    def gradient_norm(self) -> float:
        """‖z‖ for the parameters as the user has them."""
        return float((self.free_gradient() / self.parameters.units).norm())

    def rescale(self, factors: Tensor) -> None:
        """Go on in units that are larger by ``factors``."""
        self.parameters.rescale(factors)
        self.state.rescale(factors)
        self.current = replace(self.current, theta=self.current.theta / factors)
        self.z = self.z * factors

    def refine(self, eps: float) -> None:
        """Bring the solution at the step's start to the accuracy ``eps``."""
        self.current = self._checked(self._refined(self.current, eps))

    def refined(self, trial: Point, eps: float) -> Point:
        """Return ``trial`` with the accuracy ``eps``, or as near to it as can be had."""
        return self._tolerantly(trial.theta, lambda: self._refined(trial, eps))

    def _refined(self, point: Point, eps: float) -> Point:
        if point.exhausted or point.solution.eps <= eps:
            return point
        point.solution.start_here()
        better = self._evaluate(point.theta, max(eps, point.solution.resolution))
        reached = better.solution.eps
        stuck = reached > _NO_GAIN * point.solution.eps and eps < _MUCH * reached
        return Point(point.theta, better.solution, better.exhausted or stuck)

    def trial(self, theta: Tensor, eps: float, beyond: Point | None = None) -> Point:
        """Solve at other parameters. ``beyond`` is an earlier trial further along the same line."""
        here = self.current.solution
        if beyond is not None and beyond.finite:
            lengths = [(t - self.current.theta).norm().item() for t in (theta, beyond.theta)]
            here.start_nearby(beyond.solution, lengths[0] / lengths[1])
        else:
            here.start_nearby()
        return self._tolerantly(theta, lambda: self._evaluate(theta, max(eps, here.resolution)))

    def proposed(self, theta: Tensor, eps: float, batches: Minibatches) -> Point:
        """Solve at the end of a round, from where its minibatches got to."""
        batches.hand_over()
        eps = max(eps, self.current.solution.resolution)
        return self._tolerantly(theta, lambda: self._evaluate(theta, eps))

    def sound(self, trial: Point) -> bool:
        """Whether ``trial`` may be stepped to. Once low curvature was met, it is searched for."""

        def searched() -> Point:
            self.parameters.write(trial.theta)
            trial.solution.search_curvature()
            return trial

        return not self.state.wary or self._tolerantly(trial.theta, searched).finite

    def _tolerantly(self, theta: Tensor, evaluate: Callable[[], Point]) -> Point:
        """Evaluate a trial point. Low curvature there only means that it is too far away."""
        try:
            point = evaluate()
        except CurvatureError as error:
            self.state.wary = True
            point = Point(theta, self.current.solution.void(error.fault), True)
        self.obstacle = point.solution.fault
        return point

    def certain_slope(self, move: Tensor) -> float:
        """Return the least that the exact loss changes over ``move``, for each unit of length."""
        here = self.current
        theta = self.parameters.project(here.theta + move)
        there = self.trial(theta, here.solution.eps).solution
        gap = max(
            0.0,
            there.loss_lower - here.solution.loss_upper,
            here.solution.loss_lower - there.loss_upper,
        )
        return gap / ((theta - here.theta).norm().item() or math.inf)

    def gradient(self, delta: float) -> Tensor:
        """Return z at the step's start, with zeros where a bound blocks descent."""
        self.parameters.write(self.current.theta)
        self.last = self.current.solution.hypergradient(self.parameters, delta)
        self.z = self.last.z
        return self.free_gradient()

    def free_gradient(self) -> Tensor:
        return self.z * self.parameters.free(self.current.theta, self.z)

    def error_bound(self) -> float:
        """Return ω for the z that was computed last."""
        state = self.state
        bound, state.constants, state.power_vector = self.current.solution.error_bound(
            self.last, self.parameters, state.constants, state.power_vector
        )
        return bound

    def last_pair(self) -> Pair | None:
        """Return the last step and the change of z over it, if there was a step."""
        if self.state.previous is None:
            return None
        theta, z = self.state.previous
        return self.current.theta - theta, self.z - z

    def _evaluate(self, theta: Tensor, eps: float) -> Point:
        self.parameters.write(theta)
        with torch.enable_grad():
            solution = self._solve(eps)
        floor = solution.eps <= 2 * solution.resolution
        return Point(theta, solution, floor or not solution.converged)

    @staticmethod
    def _checked(point: Point) -> Point:
        if fault := point.solution.fault:
            raise FloatingPointError(
                f"Cannot start from these parameters: {fault}. Check them, and the data."
            )
        return point
