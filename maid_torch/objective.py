"""The exact loss as the outer iteration sees it: through a closure, inexactly."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from maid_torch.bounds import accuracy_for
from maid_torch.estimates import error_bound
from maid_torch.hypergradient import Hypergradient, hypergradient
from maid_torch.levels import Levels
from maid_torch.parameters import Parameters
from maid_torch.solution import LowerSolution
from maid_torch.solvers import SolveStatus
from maid_torch.state import State


@dataclass(frozen=True, eq=False)
class Point:
    """Hyperparameters with a solution for them. It is ``exhausted`` if none better can be had."""

    theta: Tensor
    solution: LowerSolution
    exhausted: bool

    @property
    def finite(self) -> bool:
        return self.solution.status is not SolveStatus.NON_FINITE

    @property
    def half_width(self) -> float:
        return self.solution.loss_upper - self.solution.loss

    def accuracy_for(self, half_width: float) -> float:
        """Return the ε that gives an interval of this half-width, here or nearby."""
        evidence = self.solution._evidence
        return accuracy_for(half_width, evidence.slope, evidence.upper_lipschitz)

    def adjoint_accuracy(self, eps: float, loose: bool) -> float:
        """Return the δ that is as accurate as ``eps`` in relative terms, or ``loose``, its root.

        The root is enough for a direction: ε must resolve a decrease of order ‖z‖², δ only z.
        """
        evidence = self.solution._evidence
        length = max(evidence.size, evidence.slope / (evidence.upper_lipschitz or math.inf))
        relative = eps / length if eps < length else 1.0
        return evidence.slope * min(0.1, 5 * math.sqrt(relative) if loose else relative)

    @property
    def at_rounding_level(self) -> bool:
        return self.solution.eps <= 1e3 * self.solution._evidence.resolution


class Objective:
    """Evaluates the loss for one step, and keeps the best point at the step's start."""

    def __init__(
        self,
        solve: Callable[[float], LowerSolution],
        parameters: Parameters,
        state: State,
    ) -> None:
        self._solve = solve
        self.parameters = parameters
        self.state = state
        self.current: Point
        self.last: Hypergradient
        self._before: tuple[Levels, Tensor, Tensor | None] | None = None

    def begin(self, theta: Tensor, eps: float) -> None:
        """Solve at the step's start."""
        self.current = self._checked(self._evaluate(theta, eps))
        evidence = self.current.solution._evidence
        self._before = evidence.levels, evidence.start, evidence.levels.adjoint

    def end(self, theta: Tensor, accepted: Point | None) -> None:
        """Leave the parameters and the warm starts at ``accepted``, or else as they were."""
        self.parameters.write(theta if accepted is None else accepted.theta)
        if accepted is not None:
            accepted.solution._evidence.levels.x = accepted.solution.x
        elif self._before is not None:
            levels, x, adjoint = self._before
            levels.x, levels.adjoint = x, adjoint

    def refine(self, eps: float) -> None:
        """Bring the solution at the step's start to the accuracy ``eps``."""
        self.current = self._checked(self.refined(self.current, eps))

    def refined(self, point: Point, eps: float) -> Point:
        """Return ``point`` with the accuracy ``eps``, or as near to it as can be had."""
        if point.exhausted or point.solution.eps <= eps:
            return point
        point.solution._evidence.levels.x = point.solution.x
        better = self._evaluate(point.theta, max(eps, point.solution._evidence.resolution))
        reached = better.solution.eps
        # A user's solver reports no stall. It shows as no gain, however much is asked.
        stuck = reached > 0.99 * point.solution.eps and eps < 1e-3 * reached
        return Point(point.theta, better.solution, better.exhausted or stuck)

    def trial(self, theta: Tensor, eps: float, beyond: Point | None = None) -> Point:
        """Solve at other parameters. ``beyond`` is an earlier trial further along the same line."""
        here = self.current.solution
        levels = here._evidence.levels
        start = here.x.to(levels.samples.dtype)
        if beyond is not None and beyond.finite:
            lengths = [(t - self.current.theta).norm().item() for t in (theta, beyond.theta)]
            start = start.lerp(beyond.solution.x.to(start.dtype), lengths[0] / lengths[1])
        levels.x = start
        return self._evaluate(theta, max(eps, here._evidence.resolution))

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
        self.last = hypergradient(self.current.solution, self.parameters, delta)
        return self.last.z * self.parameters.free(self.current.theta, self.last.z)

    def error_bound(self) -> float:
        """Return ω for the z that was computed last."""
        state = self.state
        bound, state.constants, state.power_vector = error_bound(
            self.current.solution, self.last, self.parameters, state.constants, state.power_vector
        )
        return bound

    def _evaluate(self, theta: Tensor, eps: float) -> Point:
        self.parameters.write(theta)
        with torch.enable_grad():
            solution = self._solve(eps)
        floor = solution.eps <= 2 * solution._evidence.resolution
        return Point(theta, solution, floor or not solution.converged)

    @staticmethod
    def _checked(point: Point) -> Point:
        if fault := point.solution._evidence.fault:
            raise FloatingPointError(
                f"Cannot start from these parameters: {fault}. Check them, and the data."
            )
        return point
