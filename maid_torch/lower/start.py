"""The warm start, which goes into a solve and comes out of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from maid_torch.solvers.banded import Banded
from maid_torch.solvers.dense import Factored
from maid_torch.solvers.sketches import Sketch


class Preconditioning(NamedTuple):
    """What a chunk's solves have learned about preconditioning."""

    sketch: Sketch | Factored | Banded | None
    rank: int  # of the next sketch
    wait: int  # the iterations after which one solve has earned it
    wasted: float = 0.0  # the iterations that a new direct solve would have saved
    reach: int | None = None  # of the Hessian's entries from its diagonal, once that was looked at
    stride: int = 1  # Only entries of x that are a multiple of this apart interact.


class PausedMinibatches(NamedTuple):
    """Where the minibatches of a round that was stopped had got to."""

    x: Tensor
    adjoint: Tensor
    slope: float  # the mean of ‖∇g‖ in the last one
    tolerance: float  # for the next one's residuals
    gradients: int  # of single samples so far, on this rank
    scale: Tensor | None = None  # the length of the next one's first step


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What one solve leaves to the next. Its tensors are never written to.

    Attributes:
        x: The latest solution.
        chunk_size: How many samples are solved at once. It halves when memory runs out.
        adjoint: The latest adjoint, up to a factor.
        curvature: Where ``mu`` was left out, the least curvature that has been met lately.
        better: In that case, the far better point that showed the error of ``x``.
        preconditioning: That of each chunk, by its first sample.
        minibatches: Those of a round that is to go on.
    """

    x: Tensor
    chunk_size: int
    adjoint: Tensor | None = None
    curvature: float | None = None
    better: Tensor | None = None
    preconditioning: Mapping[int, Preconditioning | None] = field(default_factory=dict)
    minibatches: PausedMinibatches | None = None

    def chunked(self, size: int) -> "WarmStart":
        """Return a start for chunks of this size, which other chunks' sketches do not fit."""
        if size == self.chunk_size:
            return self
        return replace(self, chunk_size=size, preconditioning={})
