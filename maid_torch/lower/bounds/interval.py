"""The interval that holds the exact loss."""

from torch import Tensor

from maid_torch.lower.solution import Measures


def distances(measures: Measures, mu: float, rounding: float) -> Tensor:
    """Bound the distances to the minimisers. A residual can round to zero; this cannot."""
    return measures.residuals / mu + rounding * measures.sizes


def interval(
    measures: Measures, mu: float, lipschitz: float, convex: bool, rounding: float
) -> tuple[Tensor, Tensor]:
    """Return the paper's U̲ and U̅, for a loss whose gradient has this Lipschitz constant.

    Strong convexity puts the minimiser within ‖r‖/2μ of x̃ − r/2μ. That ball lies in the paper's,
    of radius ‖r‖/μ around x̃, and gives half its linear term.
    """
    centre = measures.losses - measures.tilts / (2 * mu)
    linear = measures.slopes * distances(measures, 2 * mu, rounding)
    linear += rounding * measures.losses.abs()
    square = 0.5 * lipschitz * distances(measures, mu, rounding).square()
    return centre - linear - (0.0 if convex else square), centre + linear + square
