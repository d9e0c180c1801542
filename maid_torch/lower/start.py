"""The warm start, which goes into a solve and comes out of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from maid_torch.solvers.sketches import Sketch


class LeastCurvature(NamedTuple):
    """The lower level's least curvature at a solution, and its direction in each sample."""

    value: float
    direction: Tensor


class Preconditioning(NamedTuple):
    """What a chunk's solves have learned about preconditioning."""

    sketch: Sketch | None
    rank: int  # of the next sketch
    wait: int  # the iterations after which a solve is slow


class PausedMinibatches(NamedTuple):
    """Where the minibatches of a round that was stopped had got to."""

    x: Tensor
    adjoint: Tensor
    slope: float  # the mean of ‖∇g‖ in the last one
    tolerance: float  # for the next one's residuals
    gradients: int  # of single samples so far, on this rank


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What one solve leaves to the next. Its tensors are never written to.

    Attributes:
        x: The latest solution.
        chunk_size: How many samples are solved at once. It halves when memory runs out.
        adjoint: The latest adjoint, up to a factor.
        curvature: Where ``mu`` is estimated, the latest estimate.
        preconditioning: That of each chunk, by its first sample.
        minibatches: Those of a round that is to go on.
    """

    x: Tensor
    chunk_size: int
    adjoint: Tensor | None = None
    curvature: LeastCurvature | None = None
    preconditioning: Mapping[int, Preconditioning | None] = field(default_factory=dict)
    minibatches: PausedMinibatches | None = None

    def chunked(self, size: int) -> "WarmStart":
        """Return a start for chunks of this size, which other chunks' sketches do not fit."""
        if size == self.chunk_size:
            return self
        return replace(self, chunk_size=size, preconditioning={})
