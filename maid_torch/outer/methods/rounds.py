"""Minibatch rounds: Adam proposes on a few samples at a time, and the whole set certifies.

The test that accepts a step does not care where it came from, so the guarantee is the same. When
rounds stop paying, the quasi-Newton method takes over for good.
"""

from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import torch

from maid_torch.lower import CurvatureError, PausedMinibatches
from maid_torch.outer.line_search import Step
from maid_torch.outer.methods import proof
from maid_torch.outer.methods.scaling import scaling
from maid_torch.outer.objective import Objective, Point, certain_decrease
from maid_torch.outer.parameters import DeviceParameters
from maid_torch.outer.progress import Accuracy, Progress
from maid_torch.outer.settings import Settings
from maid_torch.runtime import work
from maid_torch.runtime.prepared import keeping_constants
from maid_torch.stochastic import schedule
from maid_torch.stochastic.adaptive import estimate_adaptively
from maid_torch.stochastic.batches import minibatch_indices
from maid_torch.stochastic.controller import AdaptiveController, Controller
from maid_torch.stochastic.estimate import Estimator
from maid_torch.stochastic.learning_rates import LearningRates, find_layers
from maid_torch.stochastic.update import Moments, Trajectory

_START_ACCURACY = 0.2  # ε before the first round, over the distance in which the loss changes


@dataclass(frozen=True, eq=False)
class RoundState:
    """What one round hands to the next."""

    plan: schedule.Plan | None = None  # None before the first round and after the last
    moments: Moments = Moments()
    over: bool = False
    trajectory: Trajectory | None = None  # of a round that was stopped


def step(
    objective: Objective, settings: Settings, progress: Progress, state: RoundState
) -> tuple[Step | None, Progress, RoundState]:
    """Take one certified round. Return no step if rounds do not suit the problem, or are over."""
    if state.over:
        return None, progress, state
    here, parameters = objective.current, objective.parameters
    rates = state.moments.rates
    layers = rates.layers if rates else ()
    if not state.plan:
        layers = find_layers(parameters, here.theta)
    deep = sum(layers) > 1
    size = schedule.batch_size(
        here.level, here.solution, len(here.theta), settings.batch_size, deep
    )
    if size is None:
        return None, progress, state
    batches = here.level.spec.samples.total / size
    if not (plan := state.plan):
        plan = _first_plan(objective, size, layers, deep)
        rates = LearningRates.starting(parameters, objective.current.theta, layers)
        state = replace(state, moments=Moments(rates=rates))
    while plan and not plan.over:
        with keeping_constants():
            trajectory, found = _round(objective, settings, size, plan, state)
        if found:
            before, after = objective.current.solution, found.point.solution
            progress = progress.seen(before.loss, found.gradient_norm)
            fall = (progress.first_loss or 0.0) - after.loss
            share = round(found.work / (found.work + trajectory.work), 6)
            gain = schedule.RoundResult(
                before.loss - after.loss, fall, found.drift, share, found.work
            )
            onward = schedule.after_success(plan, gain, len(found.point.theta), batches)
            onward = replace(onward, drawn=plan.drawn + trajectory.done)
            ended, decrease = (
                objective.work - found.work,
                certain_decrease(objective.current, found.point),
            )
            # The next proof refines this point if it must, once it knows how far.
            accuracy = Accuracy(settings.accuracy_growth * after.eps)
            return (
                Step(
                    found.point,
                    plan.rate,
                    decrease,
                    (ended - trajectory.work, ended, trajectory.losses),
                ),
                replace(progress, accuracy=accuracy, previous=None),
                RoundState(over=True) if onward.over else RoundState(onward, trajectory.moments),
            )
        plan, state = schedule.after_failure(plan, trajectory.done), replace(state, trajectory=None)
    return None, progress, RoundState(over=True)


class _Accepted(NamedTuple):
    point: Point  # that is proved better
    drift: float
    gradient_norm: float
    work: float  # that the proof took


def _round(
    objective: Objective, settings: Settings, size: int, plan: schedule.Plan, state: RoundState
) -> tuple[Trajectory, _Accepted | None]:
    here, host = objective.current, objective.parameters
    level, resume = here.level, state.trajectory is not None
    start = state.trajectory or Trajectory.starting(here.theta, state.moments)
    if not start.moments.rates:  # It was saved before version 4, which knew no layers.
        rates = LearningRates.starting(host, here.theta, (False,) * len(host.tensors))
        start = replace(start, moments=replace(start.moments, rates=rates))
    reach = (settings.max_move or torch.inf) / host.units
    bounds = host.low.maximum(here.theta - reach), host.high.minimum(here.theta + reach)
    parameters = DeviceParameters(host, level.spec.samples.device)
    estimator = Estimator(level, here.solution, parameters, size, schedule.SYNC_INTERVAL, resume)
    kind = Controller if level.composite.fixed_iterations else AdaptiveController
    controller = kind(level, estimator, plan, start, bounds)

    def save(trajectory: Trajectory, minibatches: PausedMinibatches) -> None:
        objective.mark(RoundState(plan, state.moments, trajectory=trajectory), minibatches)

    try:
        proposal = controller.run(save)
    except (CurvatureError, FloatingPointError):
        proposal = None
    trajectory = controller.trajectory
    if proposal is None:
        return trajectory, None
    work.announce("proving the step")
    gradient_norm = objective.noted(proposal.z, estimator.scales.delta).norm().item()
    level.start_after(estimator.paused(), estimator.evaluator.chunk_size)
    del controller, estimator  # The proof needs their memory.
    began, guess = objective.work, plan.decrease or schedule.GUESS * abs(proposal.loss)
    theta = host.project(proposal.theta.clamp(*bounds))
    if (trial := proof.verdict(objective, theta, proposal.loss, guess)) is None:
        return trajectory, None
    return trajectory, _Accepted(trial, proposal.drift, gradient_norm, objective.work - began)


def _first_plan(
    objective: Objective, size: int, layers: tuple[bool, ...], deep: bool
) -> schedule.Plan | None:
    """Do first what the proof needs in any case, since it gives every sample a warm start.

    An unsolved start says little of the loss. So one minibatch finds the accuracy to ask for, how
    hard the solves are, and the parameters' units.
    """
    work.announce("solving at the start")
    level = objective.current.level
    samples = level.spec.samples
    estimator = Estimator(level, objective.current.solution, objective.parameters, size)
    try:
        with estimator.single(indices := next(minibatch_indices(samples.total, size, 0))):
            estimate_adaptively(estimator, indices)
    except (CurvatureError, FloatingPointError):
        return None  # A round would fail in the same way.
    objective.noted(estimator.z, estimator.scales.delta)
    if objective.calibration.units is None:
        units = scaling.first_units(objective.current.theta, estimator.z, estimator.loss.item())
        for part in compress(objective.parameters.parts(units), layers):
            part.fill_(part.median())  # A layer moves as a whole, so its weights share a unit.
        objective.rescale(units)
    eps, count = _START_ACCURACY * estimator.scales.length, samples.total / size
    gradients = round(samples.ranks.count(estimator.gradients) / samples.total * count, 6)
    plan = schedule.first_plan(count, gradients, estimator.preconditioned, deep)
    del estimator  # It holds two copies of x.
    began = objective.work
    objective.refine(eps)
    # The other end will cost about as much. Estimated intervals narrow slowly, so without `mu`
    # each of the two ends may need twice that.
    ends = 4 if objective.current.level.spec.mu is None else 1
    return replace(plan, proof=max(plan.proof, round(ends * (objective.work - began), 6)))
