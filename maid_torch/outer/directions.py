"""The L-BFGS direction on the hyperparameters. Steepest descent is the gradient itself."""

from collections.abc import Sequence

import torch
from torch import Tensor

Pair = tuple[Tensor, Tensor]
"""A step s and the change y of the hypergradient over it."""

_MIN_COSINE = 1e-6


def has_curvature(s: Tensor, y: Tensor) -> bool:
    """Whether a pair shows clearly positive curvature."""
    return _aligned(s, y)


def quasi_newton(gradient: Tensor, pairs: Sequence[Pair], free: Tensor) -> Tensor | None:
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


def _aligned(a: Tensor, b: Tensor) -> bool:
    return bool(torch.dot(a, b) > _MIN_COSINE * a.norm() * b.norm())
