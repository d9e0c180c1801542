"""What goes into a solve and comes out of it: the warm start, and the solution."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from maid_torch.lower.variables.stream import Position
from maid_torch.solvers import SolveStatus
from maid_torch.solvers.banded import Banded
from maid_torch.solvers.dense import Factored
from maid_torch.solvers.sketches import Sketch


class Preconditioning(NamedTuple):
    """What a chunk's solves have learned about preconditioning."""

    sketch: Sketch | Factored | Banded | None
    rank: int  # of the next sketch
    wait: int  # the iterations of a single solve after which it is built
    wasted: float = 0.0  # the iterations that a new direct solve would have saved
    bandwidth: int | None = None  # the Hessian's half-bandwidth, once that is known
    stride: int = 1  # Only entries of x that are a multiple of this apart interact.


class PausedPool(NamedTuple):
    """The samples that a round which was stopped had taken from its stream."""

    data: tuple[Tensor, ...]
    began: int  # the round's minibatches before the pool was first filled
    filled: int  # and those that it has had the samples for
    position: Position  # of the stream after them


class PausedMinibatches(NamedTuple):
    """Where the minibatches of a round that was stopped had got to."""

    x: Tensor
    adjoint: Tensor
    loss_gradient: float  # the mean of ‖∇g‖ in the last one
    tolerance: float  # for the next one's residuals
    gradients: int  # of single samples so far, on this rank
    step_size: Tensor | None = None  # the next one's first
    pool: PausedPool | None = None  # the samples that x is of, if not the problem's own


@dataclass(frozen=True, eq=False)
class BoundEstimates:
    """The constants behind the latest ω, and the power method's vector."""

    constants: Mapping[str, float] = field(default_factory=dict)
    vector: Tensor | None = None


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
        estimates: Those of the last ω that a user asked for, by the ``id`` of its parameters.
    """

    x: Tensor
    chunk_size: int
    adjoint: Tensor | None = None
    curvature: float | None = None
    better: Tensor | None = None
    preconditioning: Mapping[int, Preconditioning | None] = field(default_factory=dict)
    minibatches: PausedMinibatches | None = None
    estimates: Mapping[tuple[int, ...], BoundEstimates] = field(default_factory=dict)

    def chunked(self, size: int) -> "WarmStart":
        """Return a start for chunks of this size, which other chunks' sketches do not fit."""
        if size == self.chunk_size:
            return self
        return replace(self, chunk_size=size, preconditioning={})


ANY_ACCURACY = 1e30
"""Asks a solver for nothing. It is finite, so that a user's solver may compute with it."""

NEAR_ROUNDING = 1e3  # An accuracy within this factor of the resolution is as good as any.


class Measures(NamedTuple):
    """What is known of each of this rank's samples at a solution x̃, as float64 on the CPU."""

    losses: Tensor  # g
    loss_gradients: Tensor  # ‖∇g‖
    residuals: Tensor  # ‖r‖, for the lower level's gradient r
    alignments: Tensor  # ⟨∇g, r⟩
    sizes: Tensor  # ‖x̃‖
    offsets: Tensor  # from x̃ to the x that is handed out, whose type may not hold a bound


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of a solve. Its numbers are the same on every rank."""

    x: Tensor
    eps: float  # the accuracy reached
    status: SolveStatus
    loss: float
    loss_lower: float
    loss_upper: float
    proved: bool
    measures: Measures
    errors: Tensor  # bounds on the distance to each minimiser
    mu: float
    upper_lipschitz: float
    loss_gradient: float  # the mean of ‖∇g‖
    sensitivity: float  # the interval's width for each unit of ε, to first order
    size: float  # the mean of ‖x‖
    resolution: float  # the rounding in x, below which no accuracy can be certified
    ours: bool  # whether our solvers found x
    before: WarmStart  # where the solve began
    after: WarmStart  # where the next one should
    fault: str | None = None  # why there is no interval

    @property
    def converged(self) -> bool:
        return self.status is SolveStatus.CONVERGED

    @property
    def exhausted(self) -> bool:
        """Whether asking for more would be in vain."""
        return self.eps <= 2 * self.resolution or not self.converged

    @property
    def unfinished(self) -> bool:
        """Whether the solver only ran out of iterations, so that another call would go on."""
        return self.status is SolveStatus.ITERATION_LIMIT

    @property
    def best(self) -> Tensor:
        """The best point that the solve found."""
        return self.x if self.after.better is None else self.after.better

    @property
    def at_rounding_level(self) -> bool:
        return self.eps <= NEAR_ROUNDING * self.resolution

    def void(self, fault: str) -> "Solution":
        """Return a solution that proves nothing, to stand for a solve that failed."""
        return replace(
            self,
            eps=math.inf,
            status=SolveStatus.NON_FINITE,
            loss=math.nan,
            loss_lower=-math.inf,
            loss_upper=math.inf,
            fault=fault,
        )

    def accuracy_for(self, half_width: float) -> float:
        """Return the ε that gives an interval of this half-width, here or nearby."""
        denominator = self.sensitivity + math.hypot(self.sensitivity, self._bend(half_width))
        return 4 * half_width / denominator if denominator else math.inf

    def accuracies_for(self, half_width: float) -> Tensor:
        """Return an ε for each sample that gives its own interval this half-width.

        A solver gains about a digit in a fixed number of iterations, so equal widths are the
        cheapest way to a given mean. A sample whose loss is flat is then left nearly as it is.
        """
        loss_gradients = self.measures.loss_gradients * (
            self.sensitivity / (self.loss_gradient or math.inf)
        )
        bend = loss_gradients.new_tensor(self._bend(half_width))
        accuracies = (4 * half_width / (loss_gradients + loss_gradients.hypot(bend))).nan_to_num(
            0.0
        )
        return accuracies.clamp(self.resolution, ANY_ACCURACY)

    def _bend(self, half_width: float) -> float:
        return math.sqrt(8 * self.upper_lipschitz) * math.sqrt(half_width)

    def adjoint_accuracy(
        self, eps: float, loose: bool, coarsest: float = 0.1, factor: float = 2, small: float = 1e-5
    ) -> float:
        """Return the δ that is as accurate as ``eps`` in relative terms, or ``loose``, its root.

        The root is enough for a direction: ε must resolve a decrease of order ‖z‖², δ only z.

        Args:
            eps: The lower level's accuracy.
            loose: Whether to take the root.
            coarsest: The largest δ, over ‖∇g‖.
            factor: That on the root. More spoils the curvature pairs of an ill-conditioned loss.
            small: Below this relative ε, z is a small sum of large terms, and δ must fall faster.
        """
        length = max(self.size, self.loss_gradient / (self.upper_lipschitz or math.inf))
        relative = eps / length if eps < length else 1.0
        root = factor * math.sqrt(relative) * min(1.0, relative / small) ** 0.2
        wanted = max(root, relative) if loose else relative
        delta = self.loss_gradient * min(coarsest, wanted)
        if self.after.better is None:
            return delta
        # An estimated ε has no slack that would make up for an ill-conditioned adjoint. And where
        # x is large beside the loss, a small residual times the move of x would swamp z.
        return min(coarsest * delta, abs(self.loss) / (2 * self.size or 1.0) or math.inf)
