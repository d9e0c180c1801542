"""The values that pass between a round and its schedule."""

from dataclasses import dataclass, replace
from typing import NamedTuple

SYNC_INTERVAL = 16
"""The most minibatches between two synchronisations with the device, at which the host decides."""


@dataclass(frozen=True)
class Plan:
    """The next round."""

    learning_rate: float
    length: int  # in minibatches
    drawn: int = 0  # the minibatches before it, those of failed rounds too
    strikes: int = 0  # the rounds in a row that failed or gained next to nothing
    decrease: float = 0.0  # that is expected of it, once a round was accepted
    gradients: int = 3  # in each minibatch's solve
    proof: float = 0.0  # the work to keep for its proof
    fall: float = 0.0  # of the loss before it

    @property
    def is_first(self) -> bool:
        """Whether no round has been accepted yet."""
        return not self.decrease

    def with_proof(self, work: float) -> "Plan":
        return replace(self, proof=work)


class RoundResult(NamedTuple):
    """What an accepted round showed."""

    decrease: float
    fall: float  # of the loss since the run began
    drift: float  # the net length of θ's path over its whole length
    proof_share: float  # of the round's work
    proof: float = 0.0  # the work itself
    error: float = 0.0  # of the decrease, as an estimate of that on a stream's samples
