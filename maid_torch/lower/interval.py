"""The interval that holds the exact loss."""

import math

import torch
from torch import Tensor

from maid_torch.lower.energy import sample_norms
from maid_torch.runtime.precision import to_host


def rounding_error(dtype: torch.dtype) -> float:
    """Return the relative error allowed for in a computed point or loss."""
    return 4 * torch.finfo(dtype).eps


def distance_bound(x: Tensor, residual: Tensor, mu: float) -> Tensor:
    """Bound each sample's distance to its minimiser. A residual can round to zero; this cannot."""
    return to_host(residual) / mu + rounding_error(residual.dtype) * sample_norms(x)


def loss_interval(
    loss: Tensor, slope: Tensor, error: Tensor, lipschitz: float, convex: bool, rounding: float
) -> tuple[Tensor, Tensor]:
    """Return the paper's U̲ and U̅: the range of a loss within ``error`` of a point.

    ``slope`` is the norm of the loss's gradient there, and ``lipschitz`` its Lipschitz constant.
    """
    linear = slope * error + rounding * loss.abs()
    square = 0.5 * lipschitz * error.square()
    return loss - linear - (0.0 if convex else square), loss + linear + square


def accuracy_for(half_width: float, slope: float, lipschitz: float) -> float:
    """Return the ε at which ``slope·ε + lipschitz·ε²/2`` equals ``half_width``."""
    denominator = slope + math.hypot(slope, math.sqrt(2 * lipschitz) * math.sqrt(half_width))
    return 2 * half_width / denominator if denominator else math.inf
