"""Minibatch rounds: Adam proposes on a few samples at a time, and the whole set certifies.

The test that accepts a step does not care where it came from, so the guarantee is the same. When
rounds stop paying, the quasi-Newton method takes over for good.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from maid_torch.lower import CurvatureError, Minibatches
from maid_torch.outer.line_search import Step
from maid_torch.outer.methods import adam, schedule
from maid_torch.outer.methods.adam import Moments, Proposal, Trajectory, minibatch_indices
from maid_torch.outer.objective import Objective, Point, certain_decrease
from maid_torch.outer.progress import Accuracy, Progress
from maid_torch.outer.settings import Settings

# A round's work over that of its lower solves. The adjoints' true work depends on which samples
# are solved together, and would make the steps depend on the number of ranks.
_WITH_ADJOINTS = 3
_START_ACCURACY = 0.2  # ε before the first round, over the distance in which the loss changes
_WIDTH = 0.3  # the half-width to aim for in each interval, as a part of the decrease
_REFINEMENTS = 8


@dataclass(frozen=True, eq=False)
class State:
    """What one round hands to the next."""

    plan: schedule.Plan | None = None  # None before the first round and after the last
    moments: Moments = Moments()  # noqa: RUF009
    over: bool = False
    way: Trajectory | None = None  # of a round that was stopped


def step(
    objective: Objective, settings: Settings, progress: Progress, state: State
) -> tuple[Step | None, Progress, State]:
    """Take one certified round. Return no step if rounds do not suit the problem, or are over."""
    if state.over or (size := schedule.batch_size(objective.current, settings.batch_size)) is None:
        return None, progress, state
    batches = objective.current.level.statement.samples.total / size
    if (plan := state.plan) is None:
        _solve_start(objective, size)
        plan = schedule.first_plan(batches)
    while not plan.over:
        if found := _round(objective, settings, size, plan, state):
            before, after = objective.current.solution, found.point.solution
            progress = progress.seen(before.loss, found.proposal.slope)
            fall = (progress.first_loss or 0.0) - after.loss
            gain = schedule.Yield(before.loss - after.loss, fall, found.proposal.drift, found.share)
            onward = schedule.after_success(plan, gain, len(found.point.theta), batches)
            wanted = after.accuracy_for(_WIDTH * onward.decrease)
            accuracy = Accuracy(min(settings.accuracy_growth * after.eps, wanted))
            return (
                Step(found.point, plan.rate, certain_decrease(objective.current, found.point)),
                replace(progress, accuracy=accuracy, previous=None),
                State(over=True) if onward.over else State(onward, found.moments),
            )
        plan, state = schedule.after_failure(plan), replace(state, way=None)
    return None, progress, State(over=True)


class _Accepted(NamedTuple):
    point: Point  # that is proved better
    proposal: Proposal
    moments: Moments
    share: float  # of the round's work that the proof took


def _round(
    objective: Objective, settings: Settings, size: int, plan: schedule.Plan, state: State
) -> _Accepted | None:
    here = objective.current
    batches = here.level.minibatches(here.solution, resume=state.way is not None)
    start = state.way or Trajectory.starting(here.theta, state.moments)
    try:
        for way in adam.onwards(objective, settings, batches, size, plan, start):
            objective.mark(State(plan, state.moments, way=way), batches)
    except (CurvatureError, FloatingPointError):
        return None
    proposal = adam.proposal(objective, settings, plan, way)
    began, guess = objective.work, plan.decrease or schedule.GUESS * abs(proposal.loss)
    if (trial := _verdict(objective, proposal, batches, guess)) is None:
        return None
    proving = objective.work - began
    share = round(proving / (proving + _WITH_ADJOINTS * batches.lower_work()), 6)
    return _Accepted(trial, proposal, way.moments, share)


def _solve_start(objective: Objective, size: int) -> None:
    """Do first what the proof needs in any case, since it gives every sample a warm start.

    An unsolved start says little of the loss, so one minibatch finds the accuracy to ask for.
    """
    batches = objective.current.level.minibatches(objective.current.solution)
    try:
        batches.estimate(next(minibatch_indices(batches.total, size, 0)), objective.parameters)
    except (CurvatureError, FloatingPointError):
        return  # The round will fail in the same way.
    eps = _START_ACCURACY * batches.length
    del batches  # It holds two copies of x.
    objective.refine(eps)


def _verdict(
    objective: Objective, proposal: Proposal, batches: Minibatches, decrease: float
) -> Point | None:
    """Narrow the two intervals just until they show which loss is lower."""
    start = objective.current.solution
    room = start.loss_lower - proposal.loss
    eps = start.accuracy_for(max(_WIDTH * decrease, room))
    trial = objective.proposed(proposal.theta, eps, batches)
    for _ in range(_REFINEMENTS):
        here = objective.current
        if not trial.finite or certain_decrease(trial, here) >= 0:
            return None
        if certain_decrease(here, trial) > 0:
            return trial if objective.verified(trial).finite else None
        wider = max(here, trial, key=lambda point: point.half_width)
        seen = here.solution.loss - trial.solution.loss
        if wider.exhausted or (seen <= 0 and wider.half_width <= 2 * _WIDTH * decrease):
            return None
        width = _WIDTH * seen if seen > 0 else _WIDTH * decrease
        eps = wider.solution.accuracy_for(min(width, wider.half_width / 2))
        if wider is here:
            objective.refine(eps)
        else:
            trial = objective.refined(trial, eps)
    return None
