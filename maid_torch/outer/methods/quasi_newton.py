"""The default method: L-BFGS on θ, just accurate enough to certify each step."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from maid_torch.outer.line_search import TRIALS, WIDTH, Outcome, Step, backtrack
from maid_torch.outer.methods import nonsmooth, paper, scaling
from maid_torch.outer.methods.directions import Memory, Move, first_move
from maid_torch.outer.methods.valleys import lower_valley
from maid_torch.outer.objective import Gradient, Objective
from maid_torch.outer.progress import JUMP, Accuracy, Finished, Progress, Status
from maid_torch.outer.settings import Settings
from maid_torch.outer.stopping import MAX_ROUNDS, tolerance

_ENOUGH = 30  # z is trusted if ε was within this factor of what the search needs.


@dataclass(frozen=True, eq=False)
class QuasiNewtonState:
    """What one quasi-Newton step hands to the next."""

    memory: Memory = Memory()  # noqa: RUF009
    gradients: scaling.GradientHistory = scaling.GradientHistory()  # noqa: RUF009
    crawl: int = 0  # steps against a kink since the last that gained much
    looked: bool = False  # for a lower valley than this one

    def rescaled(self, factors: Tensor) -> "QuasiNewtonState":
        """Convert to units that are larger by ``factors``."""
        memory, gradients = self.memory.rescaled(factors), self.gradients.rescaled(factors)
        return replace(self, memory=memory, gradients=gradients)


class _Iterate(NamedTuple):
    """All that a step knows so far."""

    progress: Progress
    state: QuasiNewtonState
    gradient: Gradient


def step(
    objective: Objective, settings: Settings, progress: Progress, state: QuasiNewtonState
) -> tuple[Outcome, Progress, QuasiNewtonState]:
    """Take an L-BFGS step where one can be certified, and else the paper's."""
    accuracy = progress.accuracy.derived(objective.current.solution, loose=True)
    if not (progress.accuracy.eps or objective.current.solution.proved):
        # A first guess says little of the δ that its solution needs.
        objective.refine(accuracy.eps)
        accuracy = accuracy.aimed(accuracy.eps, objective.current.solution)
    now = _Iterate(replace(progress, accuracy=accuracy), state, objective.measure(accuracy))
    now = _adapted(objective, now)
    if scaling.crawling(now.state.gradients, now.state.memory):
        gradients = replace(now.state.gradients, surveyed=now.state.gradients.steps)
        now = now._replace(state=replace(now.state, gradients=gradients))
        now = _surveyed(objective, settings, now) or now
    if not now.state.looked and _arrived(objective, settings, now):  # The last digits cost most.
        if leap := lower_valley(objective, settings):
            return _leapt(leap, now.progress)
        now = now._replace(state=replace(now.state, looked=True))
    outcome, now = _attempt(objective, settings, now)
    if isinstance(outcome, Finished) and (again := _surveyed(objective, settings, now)):
        outcome, now = _attempt(objective, settings, again)
    progress, state, gradient = now
    ending = isinstance(outcome, Finished) and not state.looked
    if ending and (leap := lower_valley(objective, settings)):
        return _leapt(leap, progress)
    if isinstance(outcome, Step):
        progress = paper.advanced(objective, settings, progress, gradient, outcome, delta=0.0)
        state = replace(state, gradients=state.gradients.after(gradient.whole))
    return outcome, progress, state


def _arrived(objective: Objective, settings: Settings, now: _Iterate) -> bool:
    """Whether a single parameter has next to nothing left to gain in its valley."""
    if len(now.gradient.z) > 1 or now.progress.previous is None:
        return False
    move = first_move(objective, settings, now.progress, now.state.memory, now.gradient)
    gain = move.size * now.gradient.z.dot(move.direction).item()
    return gain < settings.tolerance * abs(objective.current.solution.loss)


def _leapt(leap: Step, progress: Progress) -> tuple[Outcome, Progress, QuasiNewtonState]:
    accuracy = Accuracy(leap.point.solution.eps)
    return (
        leap,
        Progress(accuracy, None, progress.first_loss, progress.steepest),
        QuasiNewtonState(),
    )


def _attempt(objective: Objective, settings: Settings, now: _Iterate) -> tuple[Outcome, _Iterate]:
    move, now = _proposal(objective, settings, now)
    if move is None:
        return Finished(Status.CONVERGED), now
    outcome, (progress, state, gradient) = _search(objective, settings, now, move)
    if outcome is None:
        accuracy = progress.accuracy.aimed(JUMP * progress.accuracy.eps, objective.current.solution)
        z = gradient.z
        along_z = (move.size * z.dot(move.direction) / z.dot(z)).nan_to_num(0.0).item()
        outcome, progress, gradient = paper.gradient_step(
            objective, settings, replace(progress, accuracy=accuracy), along_z
        )
        if isinstance(outcome, Step):
            state = replace(state, memory=Memory())
    elif isinstance(outcome, Step):
        pair = progress.last_pair(objective.current.theta, gradient.whole)
        state = replace(state, memory=state.memory.updated(pair, settings.memory))
        progress = replace(progress, step_size=None)
    return outcome, _Iterate(progress, state, gradient)


def _proposal(
    objective: Objective, settings: Settings, now: _Iterate
) -> tuple[Move | None, _Iterate]:
    """Return a move, from a z as accurate as its decrease calls for. None means convergence."""
    progress, state, gradient = now
    accuracy = progress.accuracy
    for _ in range(MAX_ROUNDS):
        move = first_move(objective, settings, progress, state.memory, gradient)
        here = objective.current
        needed = here.solution.accuracy_for(
            WIDTH * move.size * gradient.z.dot(move.direction).item()
        )
        if accuracy.eps <= _ENOUGH * needed or here.exhausted:
            break
        accuracy = accuracy.aimed(max(needed, JUMP * accuracy.eps), here.solution)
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
    objective: Objective, settings: Settings, now: _Iterate, move: Move
) -> tuple[Outcome | None, _Iterate]:
    progress, state, gradient = now
    if objective.current.level.statement.smooth:
        # The first size of all is a guess, and may be far too long.
        trials = settings.max_backtracks if progress.previous is None else TRIALS
        return backtrack(objective, settings, gradient.z, *move, trials).step, now
    outcome, progress, memory, crawl = nonsmooth.search(
        objective, settings, progress, state.memory, state.crawl, gradient, move
    )
    return outcome, _Iterate(progress, replace(state, memory=memory, crawl=crawl), gradient)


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
