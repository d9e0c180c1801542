"""What trying the user's functions showed."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Findings:
    """How the functions may be called.

    Attributes:
        widest: The type that certificates are computed in.
        separable: Whether the functions take any part of the batch.
        widens: Whether they need help to compute in float64.
        thaws: Whether they use tensors that were made in inference mode.
        cudnn_flags: Whether they call ``torch.backends.cudnn.flags``.
        sparse: Whether they multiply by sparse matrices.
        traffic: About how many numbers an iteration reads for each sample.
        overhead: The cost of launching its operators, as a count of numbers too.
    """

    widest: torch.dtype
    separable: bool = False
    widens: bool = False
    thaws: bool = False
    cudnn_flags: bool = False
    sparse: bool = False
    traffic: float = 0.0
    overhead: float = 0.0
