"""Whether minibatch rounds run, and each one's length, learning rate and iteration counts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from maid_torch.lower import LowerLevel, Solution
from maid_torch.solvers.rows import Array

# The size that a minibatch should have, and the least that it may. With fewer entries of x, the
# cost of launching its arithmetic takes over. The device has no say, so that all learn one model.
_ENTRIES = 2**15, 2**13
_SAMPLES = 4, 2

# With few parameters the quasi-Newton method needs few steps. Rounds then pay only on more data,
# in batches of the best size, and only until they have arrived.
_FEW = 16
_LEAST_BATCHES = {False: 8, True: 64}  # in a pass, for rounds to run by default

_FIRST_RATE = 0.03  # in each parameter's own units
_DECAY_AFTER = 128  # minibatches of a run. The learning rate then falls as one over their root.
_FIRST_LENGTH, _FIRST_PASSES = 192, 4  # minibatches, or passes over the samples if that is less
_DEEP = 4  # times as many for a deep model, whose minibatches are that much smaller
_STRETCH = 4  # A first round is drawn out to more than this many times its plan only if it
_CLIMBING = 0.15  # may have made this part of its gain in the second half.
_PROOF_SHARE = 0.25  # Rounds grow while certifying takes more than this part of their work,
_MOST_PASSES = 32  # but not beyond this, as a round that fails is lost.
_DRIFTING = 0.6  # θ drifts one way if its path's net length is above this part of the whole.
_FACTOR = 2  # by which the rate and the length change
_PAYING = 3e-4  # A round pays if it adds this part to the fall of the loss so far.
_STRIKES = 3  # Rounds end after this many in a row that did not pay.
_LEAST_GRADIENTS = 3  # in a minibatch's solve
_SPARE = 2  # gradients more, without a preconditioner
# The multiples of that count to which lag can raise it within a round. Each needs a graph, so they
# are few. They end because rounding may keep the lag up.
_MULTIPLES = 1.5, 2, 3, 4, 6, 8
_PROOF_RESERVE = 2  # The work that is kept for a proof, over what the last one took.
_SECOND_GUESS = 0.02  # A second round gains about this part of what the first did.

SYNC_INTERVAL = 16
"""The most minibatches between two waits for the device, at which the host decides."""

MAX_LAG = 0.3
"""Solves that lag behind θ by more than this ask for a stiffer energy, and then lag more."""

GUESS = 0.1
"""A round is expected to gain this part of what the last one did, or at first of the loss."""


@dataclass(frozen=True)
class Plan:
    """The next round."""

    rate: float  # the learning rate
    length: int  # in minibatches
    drawn: int = 0  # the minibatches before it, those of failed rounds too
    strikes: int = 0  # the rounds in a row that did not pay
    decrease: float = 0.0  # that is expected of it, once a round was accepted
    gradients: int = _LEAST_GRADIENTS  # in each minibatch's solve
    proof: float = 0.0  # the work to keep for its proof
    fall: float = 0.0  # of the loss before it

    @property
    def over(self) -> bool:
        return self.strikes >= _STRIKES


class RoundResult(NamedTuple):
    """What an accepted round showed."""

    decrease: float
    fall: float  # of the loss since the run began
    drift: float  # the net length of θ's path over its whole length
    proof_share: float  # of the round's work
    proof: float = 0.0  # the work itself


def batch_size(
    level: LowerLevel, solution: Solution, parameters: int, wanted: int | None, deep: bool
) -> int | None:
    """Return the samples in a minibatch, or ``None`` if there are to be no rounds.

    A ``deep`` model, of several layers, learns more from many small minibatches than from few.
    """
    samples, start, few = level.spec.samples, level.start, parameters < _FEW
    sketched = any(each and each.sketch for each in start.preconditioning.values())
    sketched = sketched and start.minibatches is None  # A round that has begun goes on.
    separable = level.evaluator().capabilities.separable and solution.ours
    whole, slow = samples.ranks.max(not separable, sketched)
    if whole or (slow and wanted is None):  # A minibatch gets no sketch.
        return None
    if wanted is not None:
        return wanted if wanted < samples.total else None
    most, least = (
        math.ceil(math.log2(max(count, size / samples.shape[1:].numel())))
        for count, size in zip(_SAMPLES, _ENTRIES, strict=True)
    )
    sizes = [2**power for power in range(most, most - 1 if few else least - 1, -1)]
    sizes = [size for size in sizes if size <= samples.total / _LEAST_BATCHES[few]]
    return next(reversed(sizes) if deep else iter(sizes), None)


def first_plan(
    batches: float, gradients: float = 0.0, preconditioned: bool = True, deep: bool = False
) -> Plan:
    """Plan the first round, for samples that fill so many ``batches``.

    The solves start warm, so their count grows only slowly with the ``gradients`` of a cold one.
    An energy stiffens as it learns, which slows the solves unless they are ``preconditioned``.
    """
    length = min(_DEEP * _FIRST_LENGTH if deep else _FIRST_LENGTH, _FIRST_PASSES * batches)
    fixed = max(_LEAST_GRADIENTS, round(math.sqrt(gradients)) + (0 if preconditioned else _SPARE))
    return Plan(_FIRST_RATE, math.ceil(length), gradients=fixed, proof=gradients + 2 * fixed)


def decayed(rate: float, steps: int) -> float:
    """Return the learning rate after so many ``steps``, which decays as 1/√steps."""
    return rate * math.sqrt(min(1.0, _DECAY_AFTER / steps))


def fitted_length(plan: Plan, done: int, left: float, each: float) -> int:
    """Return the length at which a round ends with enough work left for its proof.

    Args:
        plan: The round.
        done: Its minibatches so far.
        left: The work that may still be done.
        each: That of a minibatch.
    """
    room = done + round((left - plan.proof) / each, 6)
    # Another round is worth its proof only if it is at least as long. This proof may overrun too.
    proof = _next_proof(plan) / each
    if room >= plan.length + max(plan.length / 2, proof) + proof + plan.proof / each:
        return max(done, plan.length)
    return max(done, math.floor(room))  # What would be too little for another round is used now.


def first_length(plan: Plan, fitted: int, done: int, gains: Callable[[], Array]) -> int:
    """Return the first round's length, given that which would use up the budget.

    On a large set, the budget of a few proofs holds thousands of minibatches. They are taken only
    if the ``gains`` of the planned ones, over each sample's first loss, have not levelled off.
    """
    if plan.decrease or done > plan.length or fitted <= _STRETCH * plan.length:
        return fitted
    if done < plan.length:
        return plan.length
    _, early, _, late = np.array_split(gains(), 4)
    if len(late) < SYNC_INTERVAL:
        return fitted
    doubt = 2 * math.sqrt((early.var() + late.var()) / len(late))
    return done if late.mean() - early.mean() + doubt < _CLIMBING * late.mean() else fitted


def next_gradients(plan: Plan, done: int, gradients: int, lag: float) -> int:
    """Return the count that the next solves want, given the ``lag`` of those that wanted so many.

    A round that goes on beyond its plan stands in for the next one, and takes one more as well.
    """
    if lag > MAX_LAG:
        more = rounded_gradients(plan, gradients) * min(math.sqrt(lag / MAX_LAG), _FACTOR)
        return min(math.ceil(more), int(_MULTIPLES[-1] * plan.gradients))
    return max(plan.gradients + (done >= plan.length), gradients - (lag < MAX_LAG / _FACTOR))


def rounded_gradients(plan: Plan, wanted: int) -> int:
    """Round a count up to one of the few that a round may use."""
    allowed = plan.gradients, plan.gradients + 1, *(int(m * plan.gradients) for m in _MULTIPLES)
    return min((count for count in allowed if count >= wanted), default=allowed[-1])


def diverged(losses: Sequence[float], start: float) -> bool:
    """Whether a round's latest minibatches lie so clearly above its ``start`` that it is lost.

    Its proof would be the dearest of all, since a θ that has diverged is hard to solve for.
    """
    latest = losses[-SYNC_INTERVAL:]
    return len(latest) == SYNC_INTERVAL and min(latest) > start


def after_failure(plan: Plan, length: int) -> Plan:
    return replace(
        plan,
        rate=plan.rate / _FACTOR**2,
        drawn=plan.drawn + length,
        strikes=plan.strikes + 1,
        gradients=_FACTOR * plan.gradients,
    )


def after_success(plan: Plan, found: RoundResult, parameters: int, batches: float) -> Plan:
    paid = found.decrease > _PAYING * found.fall
    arrived = parameters < _FEW and found.drift <= _DRIFTING
    return Plan(
        rate=plan.rate * _speed_up(found.drift, paid),
        length=_next_length(plan.length, found.proof_share, batches, parameters < _FEW),
        drawn=plan.drawn + plan.length,
        strikes=_STRIKES if arrived else 0 if paid else plan.strikes + 1,
        decrease=min(GUESS * found.decrease, _SECOND_GUESS * found.fall),
        gradients=plan.gradients + 1,  # Rough solves level off a little above the best loss.
        proof=max(_next_proof(plan), _PROOF_RESERVE * found.proof),
        fall=found.fall,
    )


def _next_proof(plan: Plan) -> float:
    """The first proof needs little of either end, and the second must refine both."""
    return plan.proof * (1 if plan.decrease else 1 + _PROOF_RESERVE)


def _speed_up(drift: float, paid: bool) -> float:
    """Go faster while θ drifts one way, and slower once rounds stop paying."""
    if drift > _DRIFTING:
        return _FACTOR
    return 1 if paid else 1 / _FACTOR


def _next_length(length: int, proof_share: float, batches: float, few: bool) -> int:
    """Grow twofold, or with many parameters to where the last proof would have had its share."""
    if proof_share <= _PROOF_SHARE:
        return length
    growth = proof_share / _PROOF_SHARE * (1 - _PROOF_SHARE) / max(1 - proof_share, 1e-6)
    return max(
        length, int(min(max(_FACTOR, 0 if few else growth) * length, _MOST_PASSES * batches))
    )
