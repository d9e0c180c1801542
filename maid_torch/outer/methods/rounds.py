"""Minibatch rounds: Adam proposes on a few samples at a time, and the whole set certifies.

The test that accepts a step does not care where it came from, so the guarantee is the same. When
rounds stop paying, the quasi-Newton method takes over for good.
"""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import NamedTuple

from maid_torch.lower import CurvatureError
from maid_torch.outer.line_search import Step
from maid_torch.outer.methods import proof, schedule
from maid_torch.outer.methods.adam import Adam, Moments, Proposal, Trajectory, minibatch_indices
from maid_torch.outer.methods.layers import find_layers
from maid_torch.outer.methods.pacing import Paces
from maid_torch.outer.methods.scaling import first_units
from maid_torch.outer.objective import Objective, Point, certain_decrease
from maid_torch.outer.progress import Accuracy, Progress
from maid_torch.outer.settings import Settings
from maid_torch.runtime import work
from maid_torch.runtime.prepared import keeping_constants

_START_ACCURACY = 0.2  # ε before the first round, over the distance in which the loss changes


@dataclass(frozen=True, eq=False)
class RoundState:
    """What one round hands to the next."""

    plan: schedule.Plan | None = None  # None before the first round and after the last
    moments: Moments = Moments()  # noqa: RUF009
    over: bool = False
    trajectory: Trajectory | None = None  # of a round that was stopped


def step(
    objective: Objective, settings: Settings, progress: Progress, state: RoundState
) -> tuple[Step | None, Progress, RoundState]:
    """Take one certified round. Return no step if rounds do not suit the problem, or are over."""
    if state.over:
        return None, progress, state
    paces = state.moments.paces
    layers = paces.layers if paces else ()
    if not state.plan:
        layers = find_layers(objective.parameters, objective.current.theta)
    deep = sum(layers) > 1
    if (size := schedule.batch_size(objective.current, settings.batch_size, deep)) is None:
        return None, progress, state
    batches = objective.current.level.statement.samples.total / size
    if not (plan := state.plan):
        plan = _first_plan(objective, size, layers, deep)
        paces = Paces.starting(objective.parameters, objective.current.theta)
        state = replace(state, moments=Moments(paces=paces))
    while plan and not plan.over:
        with keeping_constants():
            trajectory, found = _round(objective, settings, size, plan, state)
        if found:
            before, after = objective.current.solution, found.point.solution
            progress = progress.seen(before.loss, found.proposal.gradient_norm)
            fall = (progress.first_loss or 0.0) - after.loss
            share = round(found.work / (found.work + trajectory.work), 6)
            gain = schedule.Yield(
                before.loss - after.loss, fall, found.proposal.drift, share, found.work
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
    proposal: Proposal
    work: float  # that the proof took


def _round(
    objective: Objective, settings: Settings, size: int, plan: schedule.Plan, state: RoundState
) -> tuple[Trajectory, _Accepted | None]:
    here = objective.current
    batches = here.level.minibatches(here.solution, resume=state.trajectory is not None)
    trajectory = (state.trajectory or Trajectory.starting(here.theta, state.moments)).to(
        batches.device
    )
    adam = Adam(objective, settings, batches, size, plan, trajectory.done)
    planner = _Planner(objective, plan)
    try:
        while True:
            objective.mark(RoundState(plan, state.moments, trajectory=trajectory), batches)
            if trajectory.done % schedule.LOOK == 0 or trajectory.done >= trajectory.length:
                trajectory = trajectory.read(plan)
                length, gains = (
                    planner.length(trajectory, adam.price(trajectory)),
                    partial(adam.gains, trajectory),
                )
                trajectory = replace(
                    trajectory, length=schedule.first_length(plan, length, trajectory.done, gains)
                )
                if schedule.astray(trajectory.losses, here.solution.loss_upper):
                    return trajectory, None
                if trajectory.done >= trajectory.length:
                    break
            work.announce(f"minibatch {trajectory.done + 1} of {trajectory.length}")
            trajectory = adam.stepped(trajectory)
    except (CurvatureError, FloatingPointError):
        return trajectory, None
    work.announce("proving the step")
    proposal = adam.proposal(trajectory := trajectory.to("cpu"))
    began, guess = objective.work, plan.decrease or schedule.GUESS * abs(proposal.loss)
    trial = proof.verdict(objective, proposal, batches, guess)
    return trajectory, None if trial is None else _Accepted(trial, proposal, objective.work - began)


class _Planner:
    """Fits a round, with its proof, into the budget and the time that are left."""

    def __init__(self, objective: Objective, plan: schedule.Plan) -> None:
        self._objective, self._plan = objective, plan
        self._began = time.monotonic(), objective.work

    def length(self, trajectory: Trajectory, price: float) -> int:
        """Return the round's length, if each further minibatch takes ``price`` in work."""
        plan, left = self._plan, self._objective.work_left
        if not trajectory.done and left < 2 * plan.proof:
            if plan.decrease:  # So short a round would gain less than a proof can show.
                raise work.BudgetSpent
            plan = replace(plan, proof=left * 2 / 3)
        elif trajectory.done and trajectory.length and left < plan.proof and not plan.decrease:
            return min(trajectory.length, plan.length)
        if plan.proof / 2 < (in_time := self._work_in_time()):  # Else the round is saved unproved.
            left = min(left, in_time)
        # A proposal is a mean over the second half, so that must have begun.
        return max(
            schedule.fitted_length(plan, trajectory.done, left, price),
            trajectory.done + (not trajectory.kept),
        )

    def _work_in_time(self) -> float:
        """Return the work that the time allows on the slowest rank, at this round's pace."""
        seconds, done = time.monotonic() - self._began[0], self._objective.work - self._began[1]
        allowed = work.seconds_left() * done / seconds if done else math.inf
        return -self._objective.current.level.statement.samples.ranks.max(-allowed)[0]


def _first_plan(
    objective: Objective, size: int, layers: tuple[bool, ...], deep: bool
) -> schedule.Plan | None:
    """Do first what the proof needs in any case, since it gives every sample a warm start.

    An unsolved start says little of the loss. So one minibatch finds the accuracy to ask for, how
    hard the solves are, and the parameters' units.
    """
    work.announce("solving at the start")
    batches = objective.current.level.minibatches(objective.current.solution)
    try:
        z, loss, _ = batches.estimate(
            next(minibatch_indices(batches.total, size, 0)), objective.parameters
        )
    except (CurvatureError, FloatingPointError):
        return None  # A round would fail in the same way.
    objective.noted(z, batches.delta)
    if objective.calibration.units is None:
        units = first_units(objective.current.theta, z, loss.item())
        for part in compress(objective.parameters.parts(units), layers):
            part.fill_(part.median())  # A layer moves as a whole, so its weights share a unit.
        objective.rescale(units)
    eps, count = _START_ACCURACY * batches.length, batches.total / size
    gradients = round(batches.lower_work() * count, 6)
    plan = schedule.first_plan(count, gradients, batches.preconditioned, deep)
    del batches  # It holds two copies of x.
    began = objective.work
    objective.refine(eps)
    # The other end will cost about as much. Estimated intervals narrow slowly, so without `mu`
    # each of the two ends may need twice that.
    ends = 4 if objective.current.level.statement.mu is None else 1
    return replace(plan, proof=max(plan.proof, round(ends * (objective.work - began), 6)))
