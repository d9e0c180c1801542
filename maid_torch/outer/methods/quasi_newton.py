"""The default method: L-BFGS on θ, just accurate enough to certify each step."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from maid_torch.outer.line_search import Outcome, Step, backtrack
from maid_torch.outer.methods import paper
from maid_torch.outer.methods.directions import Memory, Move, first_move
from maid_torch.outer.methods.long_steps import LongSteps
from maid_torch.outer.methods.null_steps import NullSteps
from maid_torch.outer.methods.scaling import GradientHistory, scaling
from maid_torch.outer.objective import Gradient, Objective
from maid_torch.outer.progress import MAX_TIGHTENING, Accuracy, Finished, Progress, Status
from maid_torch.outer.settings import Settings
from maid_torch.outer.stopping import AT_KINK, MAX_ATTEMPTS, tolerance


@dataclass(frozen=True, eq=False)
class QuasiNewtonState:
    """What one quasi-Newton step hands to the next."""

    memory: Memory = Memory()
    gradients: GradientHistory = GradientHistory()
    kink_steps: int = 0  # steps against a kink since the last that gained much

    def rescaled(self, factors: Tensor) -> "QuasiNewtonState":
        """Convert to units that are larger by ``factors``."""
        memory, gradients = self.memory.rescaled(factors), self.gradients.rescaled(factors)
        return replace(self, memory=memory, gradients=gradients)


class _Iterate(NamedTuple):
    """All that a step knows so far."""

    progress: Progress
    state: QuasiNewtonState
    gradient: Gradient


@dataclass(frozen=True)
class QuasiNewton:
    """L-BFGS with certified backtracking, which falls back on the paper's step.

    Attributes:
        trials: An L-BFGS direction is given up after so many.
        accuracy_slack: z is computed again if its ε was above this multiple of the search's.
        null_steps: The search for a loss with kinks.
        long_steps: What is tried before a small gradient ends the run.
    """

    trials: int = 4
    accuracy_slack: float = 30
    null_steps: NullSteps = NullSteps()
    long_steps: LongSteps = LongSteps()

    def step(
        self, objective: Objective, settings: Settings, progress: Progress, state: QuasiNewtonState
    ) -> tuple[Outcome, Progress, QuasiNewtonState]:
        """Take an L-BFGS step where one can be certified, and else the paper's."""
        accuracy = progress.accuracy.derived(objective.current.solution, loose=True)
        now = _Iterate(replace(progress, accuracy=accuracy), state, objective.measure(accuracy))
        now = _adapted(objective, now)
        if scaling.is_slow(now.state.gradients, now.state.memory):
            gradients = replace(now.state.gradients, surveyed=now.state.gradients.steps)
            now = now._replace(state=replace(now.state, gradients=gradients))
            now = _surveyed(objective, settings, now) or now
        if self._may_be_on_plateau(objective, now) and (
            long_step := self._off_plateau(objective, settings, now)
        ):
            return _restarted(long_step, now.progress)
        # The last digits of a minimum cost most, so look for a lower one before paying for them.
        searched = _has_just_settled(objective, settings, now)
        if searched and (long_step := self.long_steps.lower_valley(objective, settings)):
            return _restarted(long_step, now.progress)
        outcome, now = self._attempt(objective, settings, now)
        if isinstance(outcome, Finished) and (again := _surveyed(objective, settings, now)):
            outcome, now = self._attempt(objective, settings, again)
        progress, state, gradient = now
        at_kink = outcome is AT_KINK
        if isinstance(outcome, Finished) and (
            long_step := self._off_plateau(objective, settings, now)
            or (
                None
                if searched and not at_kink
                else self.long_steps.lower_valley(objective, settings, at_kink)
            )
        ):
            return _restarted(long_step, progress)
        if isinstance(outcome, Step):
            progress = paper.advanced(objective, settings, progress, gradient, outcome, delta=0.0)
            state = replace(state, gradients=state.gradients.after(gradient.whole))
        return outcome, progress, state

    def _may_be_on_plateau(self, objective: Objective, now: _Iterate) -> bool:
        """Whether the last step gained little. This is asked each time the steps grow by √2.

        A run may start on a plateau, and its steps may leave some coordinates behind on one.
        At this rate it is asked within any stretch over which ``minimize`` would settle.
        """
        steps = now.state.gradients.steps
        due = (steps**2).bit_length() > ((steps - 1) ** 2).bit_length()
        if not due or (last := _last_decrease(objective, now.progress)) is None:
            return False
        return last < self.long_steps.joint_flatness * abs(objective.current.solution.loss)

    def _off_plateau(self, objective: Objective, settings: Settings, now: _Iterate) -> Step | None:
        return self.long_steps.off_plateau(
            objective, settings, now.gradient, now.state.memory.pairs
        )

    def _attempt(
        self, objective: Objective, settings: Settings, now: _Iterate
    ) -> tuple[Outcome, _Iterate]:
        move, now = self._proposal(objective, settings, now)
        if move is None:
            return Finished(Status.CONVERGED), now
        outcome, (progress, state, gradient) = self._search(objective, settings, now, move)
        if outcome is None:
            accuracy = progress.accuracy.aimed(
                MAX_TIGHTENING * progress.accuracy.eps, objective.current.solution
            )
            outcome, progress, gradient = paper.gradient_step(
                objective, settings, replace(progress, accuracy=accuracy), None
            )
            if isinstance(outcome, Step):
                state = replace(state, memory=Memory())
        elif isinstance(outcome, Step):
            pair = progress.last_pair(objective.current.theta, gradient.whole)
            state = replace(state, memory=state.memory.updated(pair, settings.memory))
            progress = replace(progress, step_size=None)
        return outcome, _Iterate(progress, state, gradient)

    def _proposal(
        self, objective: Objective, settings: Settings, now: _Iterate
    ) -> tuple[Move | None, _Iterate]:
        """Return a move, from a z as accurate as its decrease calls for. None means convergence."""
        progress, state, gradient = now
        accuracy = progress.accuracy
        for _ in range(MAX_ATTEMPTS):
            move = first_move(objective, settings, progress, state.memory, gradient)
            here = objective.current
            needed = here.solution.accuracy_for(
                backtrack.interval_share * move.size * gradient.z.dot(move.direction).item()
            )
            if accuracy.eps <= self.accuracy_slack * needed or here.exhausted:
                break
            accuracy = accuracy.aimed(max(needed, MAX_TIGHTENING * accuracy.eps), here.solution)
            gradient = objective.measure(accuracy)
        accuracy = accuracy.aimed(min(accuracy.eps, needed), objective.current.solution)
        progress, objective.delta = replace(progress, accuracy=accuracy), accuracy.delta
        if gradient.norm <= tolerance(objective, settings, progress, gradient):
            gradient, _, accuracy, vanishes = paper.inexact_gradient(objective, settings, progress)
            progress = replace(progress, accuracy=accuracy)
            if vanishes:
                return None, _Iterate(progress, state, gradient)
            move = first_move(objective, settings, progress, state.memory, gradient)
        return move, _Iterate(progress, state, gradient)

    def _search(
        self, objective: Objective, settings: Settings, now: _Iterate, move: Move
    ) -> tuple[Outcome | None, _Iterate]:
        progress, state, gradient = now
        if not objective.current.level.composite.loss_has_kinks:
            return backtrack(objective, settings, gradient.z, *move, self.trials).step, now
        outcome, progress, memory, kink_steps = self.null_steps.search(
            objective,
            settings,
            progress,
            state.memory,
            state.kink_steps,
            gradient,
            move,
            self.trials,
        )
        return outcome, _Iterate(
            progress, replace(state, memory=memory, kink_steps=kink_steps), gradient
        )


def _last_decrease(objective: Objective, progress: Progress) -> float | None:
    """Return the decrease that the gradient predicted for the last step, if there was one."""
    if progress.previous is None:
        return None
    theta, z = progress.previous
    return z.dot(theta - objective.current.theta).item()


def _has_just_settled(objective: Objective, settings: Settings, now: _Iterate) -> bool:
    """Whether a single parameter's predicted decrease has fallen below the tolerance."""
    if len(now.gradient.z) > 1 or (last := _last_decrease(objective, now.progress)) is None:
        return False
    move = first_move(objective, settings, now.progress, now.state.memory, now.gradient)
    coming = move.size * now.gradient.z.dot(move.direction).item()
    return coming < settings.tolerance * abs(objective.current.solution.loss) <= last


def _restarted(step: Step, progress: Progress) -> tuple[Outcome, Progress, QuasiNewtonState]:
    """Forget the curvature and the step size, which say nothing about where a long step ends."""
    accuracy = Accuracy(step.point.solution.eps)
    progress = Progress(accuracy, None, progress.first_loss, progress.steepest)
    return step, progress, QuasiNewtonState()


def _adapted(objective: Objective, now: _Iterate) -> _Iterate:
    """Choose the parameters' units before the first step, and lengthen them after a later one."""
    here, z = objective.current, now.gradient.whole
    if pair := now.progress.last_pair(here.theta, z):
        factors, gradients = scaling.lengthened(now.state.gradients, pair, z)
        now = now._replace(state=replace(now.state, gradients=gradients))
        return now if (factors == 1).all() else _rescaled(objective, now, factors)
    if objective.calibration.units is None:
        return _rescaled(objective, now, scaling.first_units(here.theta, z, here.solution.loss))
    return now


def _surveyed(objective: Objective, settings: Settings, now: _Iterate) -> _Iterate | None:
    """Start afresh in new units, if a survey finds that those in use hold a parameter back."""
    found = scaling.survey(objective, settings, now.progress, now.state.gradients, now.gradient)
    if found is None:
        return None
    progress, state, gradient = _rescaled(objective, now, found.factors)
    progress = replace(progress, previous=None, step_size=None, steepest=found.scale)
    state = replace(state, memory=Memory(), gradients=replace(state.gradients, peaks=None))
    return _Iterate(progress, state, gradient)


def _rescaled(objective: Objective, now: _Iterate, factors: Tensor) -> _Iterate:
    objective.rescale(factors)
    progress, state = now.progress.rescaled(factors), now.state.rescaled(factors)
    if state.gradients.peaks is not None:
        progress = replace(progress, steepest=state.gradients.peaks.max().item())
    return _Iterate(progress, state, now.gradient.rescaled(factors))
