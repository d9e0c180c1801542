"""The L-BFGS direction on the hyperparameters, and the first size to try along it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.outer.line_search import longest
from maid_torch.outer.objective import Gradient, Objective
from maid_torch.outer.progress import Pair, Progress
from maid_torch.outer.settings import Settings


@dataclass(frozen=True, eq=False)
class Memory:
    """The L-BFGS pairs: each a step s, and the change y of the hypergradient over it."""

    pairs: tuple[Pair, ...] = ()

    def updated(self, pair: Pair | None, most: int | None) -> "Memory":
        """Return the memory with the last step's ``pair``, if there was such a step.

        By default it holds 30 pairs, or as many as fit in 128 MB, since checkpoints hold them too.
        """
        if pair is None or not has_curvature(*pair):
            return self
        most = most or max(1, min(30, 2**27 // (2 * pair[0].nbytes)))
        return Memory((*self.pairs, pair)[-most:])

    def rescaled(self, factors: Tensor) -> "Memory":
        return Memory(tuple((s / factors, y * factors) for s, y in self.pairs))


class Move(NamedTuple):
    """A search tries ``θ − size·direction`` first."""

    direction: Tensor
    size: float


def first_move(
    objective: Objective,
    settings: Settings,
    progress: Progress,
    memory: Memory,
    gradient: Gradient,
    least_length: float = 1e-12,
) -> Move:
    """Return the L-BFGS move, or where that is unsafe one along the gradient.

    Convergence needs a direction that does not vanish faster than z. So its length must be at least
    ``least_length`` times ‖z‖ over the largest ‖z‖ so far.
    """
    theta, z = objective.current.theta, gradient.z
    memory = memory.updated(progress.last_pair(theta, gradient.whole), settings.memory)
    direction = _two_loops(z, memory.pairs, objective.parameters.free(theta, gradient.whole))
    least = least_length * gradient.norm
    if direction is not None and direction.norm() * progress.steepest >= least:
        return Move(direction, min(1.0, longest(direction, objective, settings)))
    most = longest(z, objective, settings)
    if progress.previous is None and gradient.norm:  # Twice Polyak's step to a loss of 0.
        most = min(most, 2 * abs(objective.current.solution.loss) / gradient.norm**2 or most)
    return Move(z, min(most, progress.step_size or most))


def has_curvature(s: Tensor, y: Tensor) -> bool:
    """Whether a pair shows clearly positive curvature."""
    return _aligned(s, y)


def _two_loops(gradient: Tensor, pairs: Sequence[Pair], free: Tensor) -> Tensor | None:
    """Return the L-BFGS matrix times ``gradient`` (Nocedal and Wright, Algorithm 7.4).

    Only the ``free`` coordinates move. The result is ``None`` when no pair shows curvature in them,
    or when the direction is nearly at a right angle to the gradient.
    """
    if not free.all():
        pairs = [(s * free, y * free) for s, y in pairs]
        pairs = [pair for pair in pairs if has_curvature(*pair)]
    if not pairs:
        return None
    direction = gradient.clone()
    weights = []
    for s, y in reversed(pairs):
        weights.append(s.dot(direction) / s.dot(y))
        direction -= weights[-1] * y
    s, y = pairs[-1]
    direction *= s.dot(y) / y.dot(y)
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - y.dot(direction) / s.dot(y)) * s
    return direction if _aligned(direction, gradient) else None


def _aligned(a: Tensor, b: Tensor, least_cosine: float = 1e-6) -> bool:
    return bool(torch.dot(a, b) > least_cosine * a.norm() * b.norm())
