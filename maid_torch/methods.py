"""One step of MAID: the paper's Algorithms 1 and 2, and the default method on top of them."""

import math

import torch
from torch import Tensor

from maid_torch.directions import Pair, has_curvature, quasi_newton
from maid_torch.line_search import WIDTH, Step, backtrack
from maid_torch.objective import Objective
from maid_torch.settings import Settings
from maid_torch.state import Finished, Status

# Rounds of raising the accuracy within one step. When they pile up, the paper's factor is raised to
# a growing power, so that a hopeless case reaches the precision limit promptly.
_MAX_ROUNDS = 100
_QUASI_NEWTON_TRIALS = 4
_LAST_TRIALS = 60
_LEAST_GAIN = 1e-12
_JUMP = 0.01  # The default shrinks ε by no more than this before it looks at z again.
_ENOUGH = 30  # It trusts z if ε was within this factor of what the search needs.
_SHORTEST = 1e-3  # Its first guess along the gradient is at least this part of `max_move`.


class Method:
    """Takes one step from ``objective.current``, or raises :class:`Finished`."""

    def __init__(self, objective: Objective, settings: Settings) -> None:
        self.objective = objective
        self.settings = settings
        self.state = objective.state
        self.paper = settings.direction == "gradient"
        self.eps = self.state.eps or _JUMP * objective.current.solution.eps
        self.delta = self.state.delta or objective.current.adjoint_accuracy(
            self.eps, not self.paper
        )
        self.gradient_norm = self.omega = math.nan

    def step(self) -> Step:
        """Find a step, and leave in the state what the next one needs."""
        state, settings = self.state, self.settings
        self.objective.refine(self.eps)
        step = self.gradient_step(state.step_size) if self.paper else self.quasi_newton_step()
        state.previous = self.objective.current.theta, self.objective.last.z
        state.steepest = max(state.steepest, self.gradient_norm)
        # Never ask for more than the new point has, so that the next step starts without a solve.
        state.eps = settings.accuracy_growth * max(self.eps, step.point.solution.eps)
        state.delta = settings.accuracy_growth * self.delta if self.paper else None
        return step

    def gradient_step(self, first_size: float | None) -> Step:
        """Algorithm 1: search along −z, and raise the accuracy until a search succeeds."""
        for failures in range(_MAX_ROUNDS):
            z = self.inexact_gradient()
            size = first_size or self._longest(z)
            trials = self.settings.max_backtracks + failures
            step = backtrack(self.objective, self.settings, z, z, size, trials, self.eps)
            if step is None and self.objective.current.exhausted:
                step = self._last_search(z)
            if step is not None:
                self.state.step_size = self.settings.step_growth * step.size
                return step
            self.state.steepest = self.state.steepest or self._nearby_slope(z)
            self._tighten(self.settings.accuracy_shrink ** max(1, failures - 2))
        raise Finished(Status.PRECISION_LIMIT)

    def inexact_gradient(self) -> Tensor:
        """Algorithm 2: raise the accuracy until ω shows that −z is a descent direction."""
        for rounds in range(_MAX_ROUNDS):
            self.objective.refine(self.eps)
            here = self.objective.current
            if here.exhausted:
                self.delta = min(self.delta, here.adjoint_accuracy(here.solution.eps, False))
            z = self._gradient()
            self.omega = self.objective.error_bound()
            if self.gradient_norm + self.omega <= self._tolerance():
                raise Finished(Status.CONVERGED)
            if (
                self.omega <= (1 - self.settings.descent_margin) * self.gradient_norm
                or here.exhausted
            ):
                break
            self._tighten(self._useful_shrink() ** max(1, rounds - 9))
        return z

    def quasi_newton_step(self) -> Step:
        """The default: an L-BFGS step, just accurate enough to certify, or else Algorithm 1."""
        objective, state = self.objective, self.state
        for _ in range(_MAX_ROUNDS):
            z = self._gradient()
            direction, size = self._direction(z)
            needed = objective.current.accuracy_for(WIDTH * size * z.dot(direction).item())
            if self.eps <= _ENOUGH * needed or objective.current.exhausted:
                break
            self._aim(max(needed, _JUMP * self.eps))
            objective.refine(self.eps)

        self._aim(min(self.eps, needed))
        if self.gradient_norm <= self._tolerance():
            z = self.inexact_gradient()
            direction, size = self._direction(z)
        step = backtrack(objective, self.settings, z, direction, size, _QUASI_NEWTON_TRIALS)
        if step is not None:
            state.pairs, state.stretch = self._memory()
            state.step_size = None
            return step

        self._aim(_JUMP * self.eps)
        step = self.gradient_step((size * z.dot(direction) / z.dot(z)).nan_to_num(0.0).item())
        state.pairs, state.stretch = (), 1.0
        return step

    def _gradient(self) -> Tensor:
        z = self.objective.gradient(self.delta)
        self.gradient_norm = z.norm().item()
        return z

    def _direction(self, z: Tensor) -> tuple[Tensor, float]:
        """Return the default's direction, and the first size to try along it."""
        objective = self.objective
        pairs, stretch = self._memory()
        free = objective.parameters.free(objective.current.theta, objective.last.z)
        direction = quasi_newton(z, pairs, free)
        # Convergence needs a direction that does not vanish faster than z.
        least = _LEAST_GAIN * self.settings.max_move * self.gradient_norm
        if direction is not None and direction.norm() * self.state.steepest >= least:
            return direction, min(stretch, self._longest(direction))
        longest = self._longest(z)
        return z, min(longest, max(self.state.step_size or longest, _SHORTEST * longest))

    def _last_pair(self) -> Pair | None:
        if self.state.previous is None:
            return None
        theta, z = self.state.previous
        return self.objective.current.theta - theta, self.objective.last.z - z

    def _memory(self) -> tuple[tuple[Pair, ...], float]:
        """Return the L-BFGS pairs with the last step's, and the size to try with them."""
        pair, state = self._last_pair(), self.state
        if pair is None:
            return state.pairs, 1.0
        if has_curvature(*pair):
            return (*state.pairs, pair)[-self.settings.memory :], 1.0
        return state.pairs, 2 * state.stretch

    def _longest(self, direction: Tensor) -> float:
        """Return the size at which some coordinate moves by ``max_move``."""
        return self.settings.max_move / (direction.abs().max().item() or 1.0)

    def _aim(self, eps: float) -> None:
        self.eps = eps
        self.delta = min(self.delta, self.objective.current.adjoint_accuracy(eps, True))

    def _tighten(self, factor: float) -> None:
        self.eps *= factor
        self.delta *= factor

    def _useful_shrink(self) -> float:
        """Return the factor for Algorithm 2, skipping rounds that the solutions satisfy already."""
        reached = self.objective.current.solution.eps, self.objective.last.delta
        used = max(
            r / (a or math.inf) for r, a in zip(reached, (self.eps, self.delta), strict=True)
        )
        factor = self.settings.accuracy_shrink * min(1.0, used)
        return factor if self.paper else factor * max(_JUMP, self.gradient_norm / self.omega)

    def _tolerance(self) -> float:
        """Return the gradient norm that counts as zero.

        It is relative to the largest gradient seen, unless the loss here is too small and too
        flat for that to be its scale, as after a start far up a steep slope.
        """
        local = abs(self.objective.current.solution.loss)
        if pair := self._last_pair():
            s, y = pair
            local += (s.dot(y) / s.dot(s)).nan_to_num(0.0).clamp(min=0).item()
        return self.settings.tolerance * min(self.state.steepest, local)

    def _last_search(self, z: Tensor) -> Step:
        """With no more accuracy to be had, try every size. Failing that, say why it ends."""
        objective = self.objective
        if step := backtrack(objective, self.settings, z, z, self._longest(z), _LAST_TRIALS):
            return step
        slope = self._nearby_slope(z)
        small = self.gradient_norm + self.omega <= self.settings.tolerance * slope
        constant = slope == self.gradient_norm == 0 and objective.current.at_rounding_level
        raise Finished(Status.CONVERGED if small or constant else Status.PRECISION_LIMIT)

    def _nearby_slope(self, z: Tensor) -> float:
        """Measure the loss's scale directly: a run that starts at an optimum has seen no slope."""
        move = self.settings.max_move * torch.ones_like(z).copysign(z)
        return max(self.objective.certain_slope(move), self.objective.certain_slope(-move))
