"""What trying the user's functions showed."""

from dataclasses import dataclass

import torch

FLOPS = 30
"""The multiplications that matrix arithmetic does in the time that it takes to read a number."""


@dataclass(frozen=True)
class Findings:
    """How the functions may be called.

    Attributes:
        widest: The type that certificates are computed in.
        separable: Whether the functions take any part of the batch.
        widens: Whether they need help to compute in float64.
        inference: Whether they use tensors that were made in inference mode.
        halves: Whether they use tensors of half precision that were made under autocast.
        cudnn_flags: Whether they call ``torch.backends.cudnn.flags``.
        sparse: Whether they multiply by sparse matrices.
        traffic: About how many numbers an iteration reads for each sample.
        overhead: The cost of launching its operators, as a count of numbers too.
        block: How many Hessian products of one sample fit into one pass, or 1 for no blocks.
        marginal: What each further product in such a block costs, in the same numbers.
    """

    widest: torch.dtype
    separable: bool = False
    widens: bool = False
    inference: bool = False
    halves: bool = False
    cudnn_flags: bool = False
    sparse: bool = False
    traffic: float = 0.0
    overhead: float = 0.0
    block: int = 1
    marginal: float = 0.0

    def iteration(self, count: int) -> float:
        """Return the cost of one product for each sample in a chunk of ``count``."""
        return self.overhead / count + self.traffic

    def share(self, count: int) -> float:
        """Return the part of that which a product costs in a block."""
        if (size := self.block // count) < 2:
            return 1.0
        return min(1.0, 1 / size + self.marginal / self.iteration(count))
