"""Whether minibatch rounds run, and each one's batch size, learning rate and iteration counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from maid_torch.lower import LowerLevel
from maid_torch.stochastic.length import RoundLength
from maid_torch.stochastic.plan import SYNC_INTERVAL, Plan, RoundResult
from maid_torch.stochastic.update import Adam


@dataclass(frozen=True)
class BatchSize:
    """The default batch size. The device has no say, so that all devices learn the same model.

    Attributes:
        entries: The entries of x that a minibatch should have, and the least that it may. With
            fewer, launching its arithmetic costs more than doing it.
        samples: Likewise its samples.
        least_epoch: An epoch should have so many minibatches. Rounds pay only if it has half as
            many of the least size,
        least_epoch_for_few: or with few parameters so many of the full size.
        most_streamed: The most samples in a minibatch from a stream, which takes time for each.
    """

    entries: tuple[int, int] = 2**15, 2**13
    samples: tuple[int, int] = 4, 2
    least_epoch: int = 8
    least_epoch_for_few: int = 64
    most_streamed: int = 16

    def __call__(self, level: LowerLevel, few: bool, deep: bool) -> int | None:
        """Return a power of two, or ``None`` for no rounds. A ``deep`` model gets the least."""
        samples = level.spec.samples
        most, least = (
            math.ceil(math.log2(max(count, size / samples.shape[1:].numel())))
            for count, size in zip(self.samples, self.entries, strict=True)
        )
        if level.spec.stream:
            return min(1 << (least if deep else most), self.most_streamed)
        epoch = self.least_epoch_for_few if few else self.least_epoch
        sizes = [2**power for power in range(most, most - 1 if few else least - 1, -1)]
        smallest = [] if few or sizes[-1] > 2 * samples.total / epoch else sizes[-1:]
        sizes = [size for size in sizes if size <= samples.total / epoch] or smallest
        return next(reversed(sizes) if deep else iter(sizes), None)


@dataclass(frozen=True)
class Schedule:
    """The rules that plan each round from the last one.

    Attributes:
        batch_size: The rule for the samples in a minibatch.
        length: The rule for the minibatches in a round.
        optimizer: The rule for each move.
        few_parameters: With fewer, L-BFGS needs few steps. Rounds then pay only on more data, and
            only while θ drifts.
        first_learning_rate: In each parameter's own units.
        drift: θ drifts if its path's net length is above this part of the whole. The learning rate
            then doubles.
        least_gain: A round pays if it adds this part to the fall of the loss so far,
        least_errors: and on a stream if its decrease is also so many standard errors.
        patience: Rounds end after so many in a row that fail or do not pay.
        expected_gain: A round is expected to gain this part of what the last one did, or at first
            of the loss. That sets the accuracy with which its proof begins.
        expected_of_fall: The most that is expected, as a part of the fall so far.
        least_gradients: In a minibatch's solve.
        spare_gradients: So many more without a preconditioner, as the energy stiffens in training.
        gradient_multiples: Those of the planned count to which lag can raise it within a round.
            Each needs a graph, so they are few. They end because rounding may keep the lag up.
        visits: How many minibatches a sample from a stream is in: for a network, which would
            begin to fit it, and for other models.
        entry_factor: Before the first of them, it is solved with so many times the gradients.
        streamed_lag: The optimizer's ``max_lag`` on a stream. No exact steps follow that would take
            the solves' bias out, and no sample's solve goes on over the epochs.
    """

    batch_size: BatchSize = BatchSize()
    length: RoundLength = RoundLength()
    optimizer: Adam = Adam()
    few_parameters: int = 16
    first_learning_rate: float = 0.03
    drift: float = 0.6
    least_gain: float = 3e-4
    least_errors: float = 2
    patience: int = 3
    expected_gain: float = 0.1
    expected_of_fall: float = 0.02
    least_gradients: int = 3
    spare_gradients: int = 2
    gradient_multiples: tuple[float, ...] = 1.5, 2, 3, 4, 6, 8
    visits: tuple[int, int] = 4, 8
    entry_factor: int = 2
    streamed_lag: float = 0.15

    def for_stream(self) -> "Schedule":
        return replace(self, optimizer=replace(self.optimizer, max_lag=self.streamed_lag))

    # From round to round.

    def first_plan(
        self, epoch: float, gradients: float = 0.0, preconditioned: bool = True, deep: bool = False
    ) -> Plan:
        """Plan the first round, where an ``epoch`` has so many minibatches: a stream's is infinite.

        The solves start warm, so their count is the root of the ``gradients`` of a cold one.
        """
        spare = 0 if preconditioned else self.spare_gradients
        count = max(self.least_gradients, round(math.sqrt(gradients)) + spare)
        length = self.length.planned_first(epoch, deep)
        return Plan(self.first_learning_rate, length, gradients=count, proof=gradients + 2 * count)

    def after_success(
        self, plan: Plan, result: RoundResult, epoch: float, few: bool
    ) -> Plan | None:
        """Return the next round, or ``None`` if rounds are over."""
        least = max(self.least_gain * result.fall, self.least_errors * result.error)
        drifts, paid = result.drift > self.drift, result.decrease > least
        following = Plan(
            learning_rate=plan.learning_rate * (2 if drifts else 1),
            length=self.length.planned_next(plan, result, epoch, few),
            drawn=plan.drawn,
            strikes=0 if paid else plan.strikes + 1,
            decrease=min(self.expected_gain * result.decrease, self.expected_of_fall * result.fall),
            gradients=plan.gradients + 1,  # Inexact solves level off a little above the best loss.
            proof=self.length.next_proof(plan, result.proof),
            fall=result.fall,
        )
        settled = few and not drifts and epoch < math.inf  # L-BFGS will do the rest.
        return None if following.strikes >= self.patience or settled else following

    def after_failure(self, plan: Plan, accurate: bool = False) -> Plan | None:
        """Try again with a quarter of the learning rate and twice the iterations, or give up.

        If the solves were ``accurate``, as on a stream, it was noise that hid the gain, and they
        stay as they are. A model that was good from the start then needs a far longer first round.
        """
        if (strikes := plan.strikes + 1) >= self.patience:
            return None
        rate, plan = plan.learning_rate, replace(plan, strikes=strikes)
        if accurate and plan.is_first:
            return replace(plan, learning_rate=rate / 2, length=4 * plan.length)
        gradients = plan.gradients * (1 if accurate else 2)
        return replace(plan, learning_rate=rate / 4, gradients=gradients)

    # Within a round.

    def next_gradients(self, plan: Plan, done: int, gradients: int, lag: float) -> int:
        """Return the count that the next solves want, given the ``lag`` of those with so many.

        Above the limit it grows as the root of the excess, at most twofold. Below half the limit
        it falls by one. A round that has ``done`` more than its plan stands in for the next round,
        and so takes that round's count.
        """
        if (excess := lag / self.optimizer.max_lag) > 1:
            more = self.rounded_gradients(plan, gradients) * min(math.sqrt(excess), 2)
            return min(math.ceil(more), int(self.gradient_multiples[-1] * plan.gradients))
        return max(plan.gradients + (done >= plan.length), gradients - (excess < 0.5))

    def rounded_gradients(self, plan: Plan, wanted: int) -> int:
        """Round a count up to one of the few that a round may use."""
        multiples = (int(multiple * plan.gradients) for multiple in self.gradient_multiples)
        allowed = plan.gradients, plan.gradients + 1, *multiples
        return min((count for count in allowed if count >= wanted), default=allowed[-1])


def diverged(losses: Sequence[float], start: float) -> bool:
    """Whether all the minibatches since the last synchronisation lie above the round's ``start``.

    Its proof would cost the most of all, since a θ that has diverged is hard to solve for.
    """
    latest = losses[-SYNC_INTERVAL:]
    return len(latest) == SYNC_INTERVAL and min(latest) > start
