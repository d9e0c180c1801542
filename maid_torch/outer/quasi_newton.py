"""The default method: L-BFGS on θ, just accurate enough to certify each step."""

from torch import Tensor

from maid_torch.outer import units
from maid_torch.outer.accuracy import JUMP, Accuracy
from maid_torch.outer.directions import Pair, has_curvature, quasi_newton
from maid_torch.outer.line_search import WIDTH, Step, backtrack, longest
from maid_torch.outer.method import Method
from maid_torch.outer.objective import Objective
from maid_torch.outer.paper import PaperMethod
from maid_torch.outer.settings import Settings
from maid_torch.outer.state import Finished
from maid_torch.outer.stopping import MAX_ROUNDS, tolerance

_TRIALS = 4
_FIRST_TRIALS = 12  # The first size is a guess, and may be far too long.
_LEAST_GAIN = 1e-12
_ENOUGH = 30  # z is trusted if ε was within this factor of what the search needs.
_SHORTEST = 1e-3  # A first guess along the gradient is at least this part of the longest.


class AimedAccuracy(Accuracy):
    """ε and δ that leap to what the next decision needs."""

    loose = True

    def aim(self, eps: float) -> None:
        self.eps = eps
        self.delta = min(self.delta, self._objective.current.solution.adjoint_accuracy(eps, True))

    def useful_shrink(self, factor: float, omega: float) -> float:
        return super().useful_shrink(factor, omega) * max(JUMP, self.gradient_norm / omega)


class QuasiNewtonMethod(Method):
    """An L-BFGS step where one can be certified, and else the paper's."""

    accuracy: AimedAccuracy

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings, AimedAccuracy(objective))
        self._fallback = PaperMethod(objective, settings, self.accuracy)

    def step(self) -> Step:
        self.objective.refine(self.accuracy.eps)
        self.accuracy.gradient()
        units.adapt(self.objective)
        if units.crawling(self.objective):
            units.survey(self.objective, self.settings, self.delta)
        try:
            return self._step()
        except Finished:
            if not units.survey(self.objective, self.settings, self.delta):
                raise
        return self._step()

    def _step(self) -> Step:
        state = self.state
        z, direction, size = self._proposal()
        if step := self.search(z, direction, size):
            state.pairs, state.stretch = self.memory()
            state.step_size = None
        else:
            self.accuracy.aim(JUMP * self.accuracy.eps)
            along_z = (size * z.dot(direction) / z.dot(z)).nan_to_num(0.0).item()
            step = self._fallback.gradient_step(along_z)
            state.pairs, state.stretch = (), 1.0
        self.hand_on(step)
        state.delta = None
        return step

    def search(self, z: Tensor, direction: Tensor, size: float) -> Step | None:
        trials = _FIRST_TRIALS if self.state.previous is None else _TRIALS
        return backtrack(self.objective, self.settings, z, direction, size, trials)

    def _proposal(self) -> tuple[Tensor, Tensor, float]:
        """Return z, a direction and a size, at the accuracy that their decrease calls for."""
        objective, accuracy = self.objective, self.accuracy
        z = accuracy.latest_gradient()
        for _ in range(MAX_ROUNDS):
            direction, size = self.direction(z)
            needed = objective.current.solution.accuracy_for(WIDTH * size * z.dot(direction).item())
            if accuracy.eps <= _ENOUGH * needed or objective.current.exhausted:
                break
            accuracy.aim(max(needed, JUMP * accuracy.eps))
            objective.refine(accuracy.eps)
            z = accuracy.gradient()

        accuracy.aim(min(accuracy.eps, needed))
        if self.gradient_norm <= tolerance(objective, self.settings):
            z, _ = self._fallback.inexact_gradient()  # It ends the run if ω agrees.
            direction, size = self.direction(z)
        return z, direction, size

    def direction(self, z: Tensor) -> tuple[Tensor, float]:
        """Return the direction, and the first size to try along it."""
        objective = self.objective
        pairs, stretch = self.memory()
        free = objective.parameters.free(objective.current.theta, objective.z)
        direction = quasi_newton(z, pairs, free)
        # Convergence needs a direction that does not vanish faster than z.
        least = _LEAST_GAIN * self.gradient_norm
        if direction is not None and direction.norm() * self.state.steepest >= least:
            return direction, min(stretch, longest(direction, objective, self.settings))
        most = longest(z, objective, self.settings)
        return z, min(most, max(self.state.step_size or most, _SHORTEST * most))

    def memory(self) -> tuple[tuple[Pair, ...], float]:
        """Return the L-BFGS pairs with the last step's, and the size to try with them."""
        pair, state = self.objective.last_pair(), self.state
        if pair is None:
            return state.pairs, 1.0
        if has_curvature(*pair):
            return (*state.pairs, pair)[-self.settings.memory :], 1.0
        return state.pairs, 2 * state.stretch
