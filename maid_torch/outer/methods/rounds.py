"""Minibatch rounds: Adam proposes a step from stochastic hypergradients, and all samples prove it.

The test that accepts a step does not care where it came from, so the guarantee is the same. When
rounds stop paying, the quasi-Newton method takes over for good. With a stream the run then ends,
since steps along the gradient of the proof's samples would fit those.
"""

import math
import warnings
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import torch

from maid_torch.lower import InvalidProblem, LowerLevel, PausedMinibatches, Solution
from maid_torch.outer.line_search import Step
from maid_torch.outer.methods.proof import Proof
from maid_torch.outer.methods.scaling import scaling
from maid_torch.outer.objective import Objective, Point, certain_decrease
from maid_torch.outer.parameters import DeviceParameters
from maid_torch.outer.progress import Accuracy, Progress
from maid_torch.outer.settings import Settings
from maid_torch.runtime import work
from maid_torch.stochastic.adaptive import estimate_adaptively
from maid_torch.stochastic.batches import minibatch_indices
from maid_torch.stochastic.controller import AdaptiveController, Controller
from maid_torch.stochastic.estimate import Estimator
from maid_torch.stochastic.plan import SYNC_INTERVAL, Plan, RoundResult
from maid_torch.stochastic.sampling import FixedSet, Pool, Sampling
from maid_torch.stochastic.schedule import Schedule
from maid_torch.stochastic.update import Moments, Trajectory

_WHOLE = "the functions need all samples at once. Give each one's own as `data`"
_THEIRS = "the closure uses `certify`, and only our solvers can take minibatches"


@dataclass(frozen=True, eq=False)
class RoundState:
    """What one round hands to the next."""

    plan: Plan | None = None  # None before the first round and after the last
    moments: Moments = Moments()
    over: bool = False
    trajectory: Trajectory | None = None  # of a round that was stopped


class _Accepted(NamedTuple):
    point: Point  # that is proved better
    drift: float
    gradient_norm: float
    work: float  # that the proof took


@dataclass(frozen=True)
class Rounds:
    """Stochastic steps, each of which is proved on all samples.

    Attributes:
        schedule: What plans the rounds.
        proof: What accepts them.
        start_accuracy: ε before the first round, over the distance in which the loss changes.
        streamed_gain: What the first round on a stream is expected to gain, over the loss's scale.
            It is small, since the proof has no sign of the gain until its own solves show one.
        streamed_hope: Its first interval has so many times that half-width, which often will do.
    """

    schedule: Schedule = Schedule()
    proof: Proof = Proof()
    start_accuracy: float = 0.2
    streamed_gain: float = 0.01
    streamed_hope: float = 3

    def step(
        self, objective: Objective, settings: Settings, progress: Progress, state: RoundState
    ) -> tuple[Step | None, Progress, RoundState]:
        """Take one round. Return no step if rounds do not suit the problem, or are over."""
        if state.over:
            return None, progress, state
        here = objective.current
        parameters = objective.parameters
        layerwise = self.schedule.optimizer.rates
        layers = state.moments.rates.layers if state.moments.rates else ()
        if not state.plan:
            layers = layerwise.find_layers(parameters, here.theta)
        few, deep = len(here.theta) < self.schedule.few_parameters, sum(layers) > 1
        if (size := self._batch_size(objective, settings, progress, few, deep)) is None:
            return None, progress, state
        if not (plan := state.plan):
            plan = self._first_plan(objective, size, layers, deep)
            rates = layerwise.starting(parameters, objective.current.theta, layers)
            state = replace(state, moments=Moments(rates=rates))
        while plan:
            trajectory, found = self._round(objective, settings, size, plan, state, deep)
            plan = replace(plan, drawn=plan.drawn + trajectory.done)
            if found is None:
                accurate = bool(here.level.spec.stream) and trajectory.done >= trajectory.length
                plan = self.schedule.after_failure(plan, accurate)
                state = replace(state, trajectory=None)
                continue
            before, after = objective.current.solution, found.point.solution
            progress = progress.seen(before.loss, found.gradient_norm)
            fall = (progress.first_loss or 0.0) - after.loss
            share = round(found.work / (found.work + trajectory.work), 6)
            error = _standard_error(here.level, before, after) if here.level.spec.stream else 0.0
            result = RoundResult(
                before.loss - after.loss, fall, found.drift, share, found.work, error
            )
            onward = self.schedule.after_success(plan, result, _epoch(here.level, size), few)
            ended = objective.work - found.work
            minibatches = ended - trajectory.work, ended, trajectory.losses
            decrease = certain_decrease(objective.current, found.point)
            # Ask for no more accuracy than the point has. The next proof will know how much it
            # needs.
            accuracy = Accuracy(settings.accuracy_growth * after.eps)
            return (
                Step(found.point, plan.learning_rate, decrease, minibatches),
                replace(progress, accuracy=accuracy, previous=None),
                RoundState(onward, trajectory.moments) if onward else RoundState(over=True),
            )
        return None, progress, RoundState(over=True)

    def _batch_size(
        self, objective: Objective, settings: Settings, progress: Progress, few: bool, deep: bool
    ) -> int | None:
        """Return the samples in a minibatch, or ``None`` if there are to be no rounds."""
        level, wanted = objective.current.level, settings.batch_size
        samples = level.spec.samples
        whole, theirs, factored = samples.ranks.max(
            not level.evaluator().capabilities.separable,
            not objective.current.solution.ours,
            level.has_built_preconditioner,
        )
        if level.spec.stream:
            if whole or theirs:
                raise ValueError(f"`stream` needs minibatches, but {_WHOLE if whole else _THEIRS}.")
            return wanted or self.schedule.batch_size(level, few, deep)
        if wanted is None:  # Minibatches would be slow without that preconditioner.
            return (
                None if whole or theirs or factored else self.schedule.batch_size(level, few, deep)
            )
        obstacle = None
        if samples.total == 1 < wanted:
            obstacle = (
                "the problem has one sample. Minibatches draw from the first axis of `x0`, and "
                "not from a sum inside `lower`"
            )
        elif wanted >= samples.total:
            return None
        elif whole or theirs:
            obstacle = _WHOLE if whole else _THEIRS
        if obstacle and progress.first_loss is None:
            warnings.warn(f"`batch_size` has no effect, since {obstacle}.", stacklevel=2)
        return None if obstacle else wanted

    def _round(
        self,
        objective: Objective,
        settings: Settings,
        size: int,
        plan: Plan,
        state: RoundState,
        deep: bool,
    ) -> tuple[Trajectory, _Accepted | None]:
        here, host = objective.current, objective.parameters
        level, paused = here.level, here.level.paused_minibatches if state.trajectory else None
        start = state.trajectory or Trajectory.starting(here.theta, state.moments)
        reach = (settings.max_move or torch.inf) / host.units
        bounds = host.low.maximum(here.theta - reach), host.high.minimum(here.theta + reach)
        parameters = DeviceParameters(host, level.spec.samples.device)
        given = level, here.solution, plan, size, paused
        sampling: Sampling
        if level.spec.stream:
            schedule = self.schedule.for_stream()
            sampling = Pool(*given, start.done, schedule.visits[not deep])
        else:
            schedule, sampling = self.schedule, FixedSet(*given)
        estimator = Estimator(
            level, here.solution, parameters, size, SYNC_INTERVAL, sampling, paused
        )
        kind = Controller if level.composite.fixed_iterations else AdaptiveController
        controller = kind(level, estimator, sampling, schedule, plan, start, bounds)

        def save(trajectory: Trajectory, minibatches: PausedMinibatches) -> None:
            objective.mark(RoundState(plan, state.moments, trajectory=trajectory), minibatches)

        try:
            proposal = controller.run(save, objective.preview if objective.previews else None)
        except (InvalidProblem, FloatingPointError):
            proposal = None
        trajectory = controller.trajectory
        if proposal is None:
            return trajectory, None
        work.announce("proving the step")
        gradient_norm = objective.noted(proposal.z, estimator.scales.delta).norm().item()
        level.start_after(here.solution, estimator.paused(), estimator.evaluator.chunk_size)
        hoped = here.solution.loss_lower - proposal.loss
        guess = self.schedule.expected_gain * abs(proposal.loss)
        if level.spec.stream:  # The losses of other samples say nothing of ours.
            guess = self.streamed_gain * estimator.scales.loss
            hoped = self.streamed_hope * (plan.decrease or guess)
        del controller, estimator, sampling  # The proof needs their memory.
        began = objective.work
        theta = host.project(proposal.theta.clamp(*bounds))
        if (trial := self.proof(objective, theta, hoped, plan.decrease or guess)) is None:
            return trajectory, None
        return trajectory, _Accepted(trial, proposal.drift, gradient_norm, objective.work - began)

    def _first_plan(
        self, objective: Objective, size: int, layers: tuple[bool, ...], deep: bool
    ) -> Plan | None:
        """Solve at the start, which the proof needs in any case and which gives warm starts.

        An unsolved start says little of the loss. So one minibatch finds the accuracy to ask for,
        how hard the solves are, and the parameters' units.
        """
        work.announce("solving at the start")
        level = objective.current.level
        samples, epoch = level.spec.samples, _epoch(level, size)
        size = min(size, samples.total)
        estimator = Estimator(level, objective.current.solution, objective.parameters, size)
        try:
            with estimator.single(indices := next(minibatch_indices(samples.total, size, 0))):
                estimate_adaptively(estimator, indices)
        except (InvalidProblem, FloatingPointError):
            return None  # A round would fail in the same way.
        objective.noted(estimator.z, estimator.scales.delta)
        if objective.calibration.units is None:
            units = scaling.first_units(objective.current.theta, estimator.z, estimator.loss.item())
            for part in compress(objective.parameters.parts(units), layers):
                part.fill_(part.median())  # A layer moves as a whole, so its weights share a unit.
            objective.rescale(units)
        eps, count = self.start_accuracy * estimator.scales.length, samples.total / size
        gradients = round(samples.ranks.count(estimator.gradients) / samples.total * count, 6)
        plan = self.schedule.first_plan(epoch, gradients, estimator.preconditioned, deep)
        del estimator  # It holds two copies of x.
        began = objective.work
        objective.refine(eps)
        # The other end will cost about as much. Estimated intervals narrow slowly, so without `mu`
        # each of the two ends may need twice that.
        ends = 4 if objective.current.level.spec.mu is None else 1
        planned = plan.proof * samples.work(samples.total)
        return plan.with_proof(max(planned, round(ends * (objective.work - began), 6)))


def _epoch(level: LowerLevel, size: int) -> float:
    """Return the minibatches of this size in an epoch."""
    return math.inf if level.spec.stream else level.spec.samples.total / size


def _standard_error(level: LowerLevel, before: Solution, after: Solution) -> float:
    """Return that of the mean decrease over the samples of all ranks."""
    decreases = before.measures.losses - after.measures.losses
    mean, square = level.spec.samples.mean(decreases, decreases.square())
    return math.sqrt(max(0.0, square - mean**2) / max(1, level.spec.samples.total - 1))
