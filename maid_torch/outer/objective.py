"""The exact loss as the outer iteration sees it: through a closure, inexactly."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from maid_torch.lower import (
    ANY_ACCURACY,
    BoundEstimates,
    CurvatureError,
    Hypergradient,
    InvalidProblem,
    LowerLevel,
    LowerSolution,
    PausedMinibatches,
    Solution,
    WarmStart,
    unwrap,
)
from maid_torch.outer.parameters import Parameters
from maid_torch.outer.progress import Accuracy
from maid_torch.runtime.prepared import interrupted
from maid_torch.runtime.work import Meter, unmetered

_NUMBERS = "eps", "loss", "loss_lower", "loss_upper", "mu", "upper_lipschitz", "sensitivity"
_ANOTHER_PROBLEM = (
    "The closure gave another problem within one step, so the step would compare unrelated losses. "
    "Do not draw a batch in it: build one problem from all samples, and let the optimizer draw "
    "minibatches, of the `batch_size` that you give it. Compute with the parameters only inside "
    "`lower`, `upper` and `penalty`."
)


class AnotherProblem(ValueError):
    """The closure changed its problem within a step."""


@dataclass(frozen=True, eq=False)
class Point:
    """Hyperparameters with a solution for them."""

    theta: Tensor
    level: LowerLevel
    solution: Solution
    exhausted: bool  # No better solution can be had.
    uncertified: bool = False  # Its interval is a forecast, which the closure has yet to confirm.

    @property
    def finite(self) -> bool:
        return self.solution.fault is None

    @property
    def half_width(self) -> float:
        return (self.solution.loss_upper - self.solution.loss_lower) / 2


@dataclass(frozen=True, eq=False)
class Gradient:
    """A hypergradient at the step's start, in the parameters' units."""

    whole: Tensor
    z: Tensor  # the same, with zeros where a bound blocks descent
    source: Hypergradient

    @property
    def norm(self) -> float:
        return float(self.z.norm())

    def rescaled(self, factors: Tensor) -> "Gradient":
        return replace(self, whole=self.whole * factors, z=self.z * factors)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What earlier steps have learned about evaluating the loss."""

    units: Tensor | None = None  # each coordinate's, once they are chosen
    estimates: BoundEstimates = BoundEstimates()
    low_curvature: bool = False  # whether a trial point has had less curvature than `mu`


@dataclass(frozen=True, eq=False)
class Pause:
    """How far a step had come when it was stopped. The problem keeps its own part."""

    theta: Tensor  # at the step's start
    numbers: Mapping[str, float]  # of the solution there
    exhausted: bool
    work: float


class Bookmark(NamedTuple):
    """All that is needed to go on from the middle of a step."""

    pause: Pause
    calibration: Calibration
    level: LowerLevel
    warm_start: WarmStart
    state: Any  # the method's own


class Objective:
    """Evaluates the loss for one step.

    Attributes:
        current: The step's start, with the best solution that has been found for it.
        calibration: What it was given, with all that it has learned since.
        retreated: Whether the step's start was given up for the point before.
        bookmark: Where to go on, if the step is stopped.
        delta: The adjoint accuracy last asked for. Like ``gradient_norm`` and ``omega``, it is for
            the history alone, which must describe a step that the budget cuts short.
    """

    def __init__(
        self,
        solve: Callable[[float], LowerSolution],
        parameters: Parameters,
        calibration: Calibration,
        meter: Meter,
        ours: bool = False,
        callback: Callable[[float], None] | None = None,
    ) -> None:
        self._solve, self._meter, self._ours, self._callback = solve, meter, ours, callback
        self.parameters, self.calibration = parameters, calibration
        self.current: Point
        self.delta = self.gradient_norm = self.omega = math.nan
        self._origin, self.retreated = parameters.read(), False
        if calibration.units is not None:
            parameters.rescale(calibration.units)
        self.bookmark: Bookmark | None = None
        self._first: Point | None = None

    @property
    def work(self) -> float:
        return self._meter.spent

    @property
    def begun(self) -> bool:
        return self._first is not None

    @property
    def previews(self) -> bool:
        return self._callback is not None

    def preview(self) -> None:
        """Give the work so far to the callback in mid-step, with the parameters as they are.

        It may solve the problem, but the step goes on as if it had not been called.
        """
        assert self._callback is not None
        level, solution = self.current.level, self.current.solution
        before = level.fingerprint(solution.x, whole=False)
        with level.spec.samples.ranks.together(), level.undisturbed(), interrupted(), unmetered():
            self._callback(self.work)
        if not level.matches(solution, False, before):
            raise AnotherProblem(
                "The callback changed the problem or its parameters in the middle of a step, so "
                "the step would compare unrelated losses. Let it only read them."
            )

    # A step as a transaction.

    def begin(self, eps: float) -> None:
        """Solve at the step's start."""
        self.current = _startable(self._evaluate(self._origin / self.parameters.units, eps))
        self._first = self._first or self.current

    def resume(self, pause: Pause) -> None:
        """Begin a step that was stopped. Its start is certified anew, which counts only once."""
        self.begin(ANY_ACCURACY)
        self._meter.spent, solution = pause.work, self.current.solution
        keys = ("loss", "loss_lower", "loss_upper") if solution.proved else ("loss",)
        # The old numbers repeat the run to the last bit, unless the problem has changed since.
        if all(
            math.isclose(getattr(solution, key), pause.numbers[key], rel_tol=1e-13) for key in keys
        ):
            solution = replace(solution, **pause.numbers)  # type: ignore[arg-type]
            self.current = replace(self.current, solution=solution, exhausted=pause.exhausted)

    def mark(self, state: Any, batches: PausedMinibatches) -> None:
        """Let a step that is stopped go on from here, with the method in this ``state``."""
        here = self.current
        numbers = {key: getattr(here.solution, key) for key in _NUMBERS}
        pause = Pause(here.theta * self.parameters.units, numbers, here.exhausted, self.work)
        start = here.level.paused(here.solution, batches)
        self.bookmark = Bookmark(pause, self.calibration, here.level, start, state)

    def end(self, accepted: Point | None) -> None:
        """Leave the parameters and the warm starts at ``accepted``, or else ready to try again."""
        if accepted is not None:
            self.parameters.write(accepted.theta)
            accepted.level.start_at(accepted.solution)
            return
        self.parameters.write(self._origin / self.parameters.units)
        if self.bookmark is not None:
            self.bookmark.level.start_again(self.bookmark.warm_start)
        elif self._first is not None:
            self._first.level.start_again(self._first.solution.before)

    @contextmanager
    def as_if_stopped(self) -> Iterator[Bookmark]:
        """Leave all as :meth:`end` would, for a block within :meth:`preview`."""
        assert self.bookmark is not None
        with self.bookmark.level.undisturbed(), self.parameters.set_to(self._origin):
            self.bookmark.level.start_again(self.bookmark.warm_start)
            yield self.bookmark

    def retreat(self, theta: Tensor, calibration: Calibration) -> None:
        """Give up the step's start for ``theta``, which is in the units of ``calibration``."""
        units = 1.0 if calibration.units is None else calibration.units
        self.parameters.rescale(units / self.parameters.units)
        self.retreated, self.bookmark = True, None
        self._origin, self.calibration = theta * units, replace(calibration, low_curvature=True)

    def rescale(self, factors: Tensor) -> None:
        """Go on in units that are larger by ``factors``."""
        self.parameters.rescale(factors)
        self.current = replace(self.current, theta=self.current.theta / factors)
        estimates = self.calibration.estimates if (factors == 1).all() else BoundEstimates()
        self.calibration = replace(
            self.calibration, units=self.parameters.units, estimates=estimates
        )

    # At the step's start.

    def refine(self, eps: float) -> None:
        """Bring the solution to the accuracy ``eps``."""
        self.current = _startable(self._refined(self.current, eps))

    def measure(self, accuracy: Accuracy) -> Gradient:
        """Return z, with both solves at this accuracy."""
        self.delta = accuracy.delta
        self.refine(accuracy.eps)
        return self.gradient(accuracy.delta)

    def gradient(self, delta: float) -> Gradient:
        """Return z, from the solution as it is."""
        self.delta = delta
        source = self.hypergradient(self.current, delta)
        return Gradient(source.z, self.noted(source.z, delta), source)

    def noted(self, z: Tensor, delta: float) -> Tensor:
        """Put ``z`` in the history, and return it with zeros where a bound blocks descent."""
        z = z * self.parameters.free(self.current.theta, z)
        self.delta, self.gradient_norm = delta, (z / self.parameters.units).norm().item()
        self.omega = math.nan
        return z

    def error_bound(self, gradient: Gradient, renew: bool) -> float:
        """Return ω for the z that has just been computed, and first ``renew`` its estimates."""
        here, estimates = self.current, self.calibration.estimates
        omega, estimates = here.level.error_bound(
            here.solution, gradient.source, self.parameters, estimates, renew
        )
        self.calibration = replace(self.calibration, estimates=estimates)
        self.omega = omega / self.parameters.units.min().item()  # in the user's units
        return omega

    # At other points.

    def trial(self, theta: Tensor, eps: float) -> Point:
        """Solve at other parameters."""
        here = self.current
        here.level.start_near(here.solution)
        eps = max(eps, here.solution.resolution)
        return self._tolerantly(theta, lambda: self._evaluate(theta, eps))

    def refined(self, trial: Point, eps: float) -> Point:
        """Return ``trial`` with the accuracy ``eps``, or as near to it as can be had."""
        return self._tolerantly(trial.theta, lambda: self._refined(trial, eps))

    def hypergradient(self, point: Point, delta: float) -> Hypergradient:
        self.parameters.write(point.theta)
        return point.level.hypergradient(point.solution, self.parameters, delta)

    def verified(self, trial: Point, always: bool = False) -> Point:
        """Return ``trial``, or a void one if it has too little curvature for its interval to hold.

        Unless ``always``, that is searched for only once low curvature has been met.
        """

        def searched() -> Point:
            self.parameters.write(trial.theta)
            trial.level.search_curvature(trial.solution)
            return trial

        wary = always or self.calibration.low_curvature
        return self._tolerantly(trial.theta, searched) if wary else trial

    def certain_slope(self, move: Tensor) -> float:
        """Return the least that the exact loss changes over ``move``, for each unit of length."""
        here = self.current
        theta = self.parameters.project(here.theta + move)
        there = self.trial(theta, here.solution.eps)
        gap = max(0.0, certain_decrease(here, there), certain_decrease(there, here))
        return gap / ((theta - here.theta).norm().item() or math.inf)

    # At both ends of a round. These go past the closure, until an interval is to be confirmed.

    def proposed(self, theta: Tensor, half_width: float) -> Point:
        """Solve without a certificate at the end of a round, from the level's warm start."""
        here = self.current
        return self._tolerantly(theta, lambda: self._uncertified(theta, here, half_width))

    def narrowed(self, point: Point, half_width: float) -> Point:
        """Likewise for those samples whose intervals have more than this half-width."""
        point.level.start_at(point.solution)
        return self._at(point.theta, lambda: self._uncertified(point.theta, point, half_width))

    def confirmed(self, point: Point) -> Point:
        """Return ``point`` with the interval that the closure gives, in the widest type."""

        def evaluate() -> Point:
            point.level.start_at(point.solution)
            found = self._evaluate(point.theta, ANY_ACCURACY)
            if not found.half_width > 2 * point.half_width:
                return found
            # A closure that builds its problem anew has lost the solution.
            return self._refined(found, point.solution.accuracy_for(point.half_width))

        return self._at(point.theta, evaluate) if point.uncertified else point

    def _uncertified(self, theta: Tensor, near: Point, half_width: float) -> Point:
        self.parameters.write(theta)
        solution = near.level.solve_uncertified(near.solution.accuracies_for(half_width))
        return Point(theta, near.level, solution, solution.exhausted, uncertified=True)

    def _at(self, theta: Tensor, evaluate: Callable[[], Point]) -> Point:
        """Evaluate either end. Only a fault at the start is an error."""
        if theta is self.current.theta:
            return _startable(evaluate())
        return self._tolerantly(theta, evaluate)

    def _refined(self, point: Point, eps: float) -> Point:
        if point.exhausted or point.solution.eps <= eps:
            return point
        point.level.start_at(point.solution)
        better = self._evaluate(point.theta, max(eps, point.solution.resolution))
        reached = better.solution.eps
        # A user's solver reports no stall. It shows as no gain, though far more was asked for.
        stuck = reached > 0.99 * point.solution.eps and eps < 1e-3 * reached
        return replace(better, exhausted=better.exhausted or stuck)

    def _tolerantly(self, theta: Tensor, evaluate: Callable[[], Point]) -> Point:
        """Evaluate a trial point. An invalid problem there only means that it is too far away."""
        try:
            return evaluate()
        except InvalidProblem as error:
            if isinstance(error, CurvatureError):
                self.calibration = replace(self.calibration, low_curvature=True)
            return Point(theta, self.current.level, self.current.solution.void(error.fault), True)

    def _evaluate(self, theta: Tensor, eps: float) -> Point:
        self.parameters.write(theta)
        first = None if self._ours else self._first  # Only a user's closure can change the problem.
        before = None if first is None else first.level.fingerprint(first.solution.x, whole=False)
        with torch.enable_grad(), nullcontext() if self._ours else interrupted():
            level, solution = unwrap(self._solve(eps))
        if first is not None and before is not None:
            if whole := level is not first.level:
                before = first.level.fingerprint(first.solution.x, whole)
            if not level.matches(first.solution, whole, before):
                raise AnotherProblem(_ANOTHER_PROBLEM)
        return Point(theta, level, solution, solution.exhausted)


def certain_decrease(here: Point, there: Point) -> float:
    """Return the gap between the two intervals: minus infinity if one of them is not finite."""
    return here.solution.loss_lower - there.solution.loss_upper


def _startable(point: Point) -> Point:
    if fault := point.solution.fault:
        raise FloatingPointError(
            f"Cannot start from these parameters: {fault}. Check them, and the data."
        )
    return point
