"""The interval that holds the exact loss: the proved one, and the one that is estimated."""

from torch import Tensor

from maid_torch.lower.bounds import estimates
from maid_torch.lower.bounds.sweep import Correction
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
    centre = measures.losses - measures.alignments / (2 * mu)
    linear = measures.loss_gradients * distances(measures, 2 * mu, rounding)
    linear += rounding * measures.losses.abs()
    square = 0.5 * lipschitz * distances(measures, mu, rounding).square()
    return centre - linear - (0.0 if convex else square), centre + linear + square


def estimated_distances(
    measures: Measures, correction: Correction, mu: float, rounding: float
) -> Tensor:
    return (
        estimates.distances(correction.lengths, correction.residuals, mu)
        + rounding * measures.sizes
    )


def estimated_interval(
    measures: Measures, correction: Correction, mu: float, rounding: float
) -> tuple[Tensor, Tensor]:
    """Return an interval around the loss at a far better point, as wide as the loss moved.

    The terms of that change can cancel by chance, so each counts by its size. Where the solver
    stalled on the way, the ball that is left counts in full.
    """
    moved = (
        correction.linear.abs()
        + (correction.changes - correction.linear).abs()
        + correction.scattered
    )
    left = (correction.residuals / mu - correction.lengths).clamp(min=0) + rounding * measures.sizes
    width = (
        (estimates.MARGIN - 1) * moved
        + measures.loss_gradients * left
        + rounding * measures.losses.abs()
    )
    centre = measures.losses + correction.changes
    return centre - width, centre + width
