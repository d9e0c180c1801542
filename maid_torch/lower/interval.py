"""The interval that holds the exact loss."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


def rounding_error(dtype: torch.dtype) -> float:
    """Return the relative error allowed for in a computed point or loss."""
    return 4 * torch.finfo(dtype).eps


class Measures(NamedTuple):
    """What is known of each sample at an inexact solution x̃, as float64 on the CPU."""

    losses: Tensor  # g
    slopes: Tensor  # ‖∇g‖
    residuals: Tensor  # ‖r‖, for the lower level's gradient r
    tilts: Tensor  # ⟨∇g, r⟩
    sizes: Tensor  # ‖x̃‖

    def errors(self, mu: float, rounding: float) -> Tensor:
        """Bound the distances to the minimisers. A residual can round to zero; this cannot."""
        return self.residuals / mu + rounding * self.sizes

    def interval(
        self, mu: float, lipschitz: float, convex: bool, rounding: float
    ) -> tuple[Tensor, Tensor]:
        """Return the paper's U̲ and U̅, for a loss whose gradient has this Lipschitz constant.

        Strong convexity puts the minimiser within ‖r‖/2μ of x̃ − r/2μ. That ball lies in the
        paper's, of radius ‖r‖/μ around x̃, and gives half its linear term.
        """
        centre = self.losses - self.tilts / (2 * mu)
        linear = self.slopes * self.errors(2 * mu, rounding) + rounding * self.losses.abs()
        square = 0.5 * lipschitz * self.errors(mu, rounding).square()
        return centre - linear - (0.0 if convex else square), centre + linear + square


def accuracy_for(half_width: float, slope: float, lipschitz: float) -> float:
    """Return the ε at which ``(slope·ε + lipschitz·ε²)/2`` equals ``half_width``."""
    denominator = slope + math.hypot(slope, math.sqrt(8 * lipschitz) * math.sqrt(half_width))
    return 4 * half_width / denominator if denominator else math.inf
