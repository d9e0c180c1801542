"""How many minibatches a round has: as it is planned, and as the budget and the time allow."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from maid_torch.runtime.work import BudgetSpent
from maid_torch.solvers.rows import Array
from maid_torch.stochastic.plan import SYNC_INTERVAL, Plan, RoundResult


@dataclass(frozen=True)
class RoundLength:
    """A round should be long against its proof, but a round that fails is lost as a whole.

    Attributes:
        first: The minibatches of the first round,
        first_epochs: or so many epochs if that is less.
        deep_factor: The factor on ``first`` for a network, whose minibatches are that much smaller.
        proof_share: Rounds grow while the proof takes more than this part of their work,
        max_epochs: up to so many epochs.
        proof_reserve: The work that is kept for a proof, over what the last one took.
        max_stretch: To use up the budget, the first round grows by more than this factor only if
        late_gain: this part of its gain may have come in its second half.
    """

    first: int = 192
    first_epochs: float = 4
    deep_factor: int = 4
    proof_share: float = 0.25
    max_epochs: float = 32
    proof_reserve: float = 2
    max_stretch: float = 4
    late_gain: float = 0.15

    def planned_first(self, epoch: float, deep: bool) -> int:
        """Return the first round's length, where an ``epoch`` has so many minibatches."""
        return math.ceil(
            min(self.first * (self.deep_factor if deep else 1), self.first_epochs * epoch)
        )

    def planned_next(self, plan: Plan, result: RoundResult, epoch: float, few: bool) -> int:
        """Grow until the last proof would have had its share. With ``few`` parameters, double.

        Rounds on a stream always grow. Each must gain enough to show on the proof's few samples,
        and those must be asked seldom, or θ would come to fit them.
        """
        if (share := result.proof_share) <= self.proof_share:
            return plan.length * (2 if epoch == math.inf else 1)
        growth = share / self.proof_share * (1 - self.proof_share) / max(1 - share, 1e-6)
        length = (2 if few else max(2, growth)) * plan.length
        return max(plan.length, int(min(length, self.max_epochs * epoch)))

    def next_proof(self, plan: Plan, last: float = 0.0) -> float:
        """Return the work to keep for the proof after that of ``plan``, which took ``last``.

        The first proof needs little accuracy at either end, and the second must refine both.
        """
        planned = plan.proof * (1 + self.proof_reserve * plan.is_first)
        return max(planned, self.proof_reserve * last)

    def fitted(
        self,
        plan: Plan,
        done: int,
        length: int,
        price: float,
        budget: float,
        time: float = math.inf,
        gains: Callable[[], Array] = lambda: np.zeros(0),
    ) -> int:
        """Return the length at which the round leaves enough work for its proof, and wastes none.

        Args:
            plan: The round.
            done: Its minibatches so far.
            length: What this returned last, or zero.
            price: The work of a minibatch.
            budget: The work that may still be done.
            time: The work for which there is still time.
            gains: Returns how far each minibatch's loss lay below its samples' first losses.
        """
        if not done and budget < 2 * plan.proof:
            if not plan.is_first:  # So short a round would gain less than a proof can show.
                raise BudgetSpent
            plan = plan.with_proof(budget * 2 / 3)
        elif done and length and budget < plan.proof and plan.is_first:
            return min(length, plan.length)
        # With no time for the proof anyway, the round goes on until it is stopped and saved.
        left = min(budget, time) if time > plan.proof / 2 else budget
        room = done + round((left - plan.proof) / price, 6)
        # Another round is worth its proof only if it is at least as long. This proof may overrun.
        proof = self.next_proof(plan) / price
        if room >= plan.length + max(plan.length / 2, proof) + proof + plan.proof / price:
            return max(done, plan.length)
        # On a large set, the work of a few proofs is that of thousands of minibatches.
        stretched = plan.is_first and done <= plan.length < room // 1 / self.max_stretch
        if stretched and (done < plan.length or self._levelled_off(gains())):
            return plan.length
        return max(done, math.floor(room))

    def _levelled_off(self, gains: Array) -> bool:
        """Compare the second quarter with the last, and allow two standard errors."""
        _, early, _, late = np.array_split(gains, 4)
        if len(late) < SYNC_INTERVAL:
            return False
        error = math.sqrt((early.var() + late.var()) / len(late))
        return bool(late.mean() - early.mean() + 2 * error < self.late_gain * late.mean())
