"""A solve of all samples, and what its residuals prove about the exact loss."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.lower.bounds import sweep
from maid_torch.lower.bounds.estimates import estimator
from maid_torch.lower.bounds.sweep import Correction
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import Measures, Solution, WarmStart
from maid_torch.runtime.precision import rounding_error
from maid_torch.solvers import SolveStatus


class _Constants(NamedTuple):
    mu: float
    lipschitz: float
    penalty: float


def solve(evaluator: Evaluator, start: WarmStart, eps: float | Tensor) -> Solution:
    """Bring every sample within ``eps`` of its minimiser, or as near as it will go.

    ``eps`` is one number, or one for each of this rank's samples.
    """
    return _certified(evaluator, start, start, eps)


def certify(evaluator: Evaluator, start: WarmStart, x: Tensor) -> Solution:
    """Bound the exact loss from the output ``x`` of the user's own solver."""
    return _certified(evaluator, start, replace(start, x=x, better=None), None)


def _certified(
    evaluator: Evaluator, before: WarmStart, start: WarmStart, eps: sweep.Aim
) -> Solution:
    spec = evaluator.spec
    with evaluator.phase("lower", only_x=True):
        constants, fault = _constants(evaluator)
        if spec.mu is None and not fault:
            swept = evaluator.within_memory(lambda: sweep.without_mu(evaluator, start, eps))
            constants = constants._replace(mu=swept.after.curvature or 1.0, lipschitz=0.0)
        else:
            mu = math.nan if fault else constants.mu
            swept = evaluator.within_memory(lambda: sweep.with_mu(evaluator, start, mu, eps))
            if spec.upper_lipschitz is None:
                curvature = estimator.upper_curvature(evaluator, swept.after.x)
                constants = constants._replace(lipschitz=estimator.margin * curvature)
    solution = _agreed(evaluator, before, swept, constants, eps)
    if fault := fault or solution.fault:
        return replace(solution.void(fault), after=before.chunked(evaluator.chunk_size))
    return solution


def _constants(evaluator: Evaluator) -> tuple[_Constants, str | None]:
    """Return the constants at today's hyperparameters, and what is wrong with them."""
    spec, fault = evaluator.spec, None
    given = spec.mu, spec.upper_lipschitz, spec.penalty
    mu, lipschitz, penalty = (evaluator.constant(constant).item() for constant in given)
    mu = mu if spec.mu is not None else 1.0  # until it is estimated
    if not 0 < mu < math.inf:
        fault = f"`mu` is {mu}, and must be positive and finite"
    elif not 0 <= lipschitz < math.inf:
        fault = f"`upper_lipschitz` is {lipschitz}, and must be finite and not negative"
    elif not math.isfinite(penalty):
        fault = "the penalty is not finite"
    else:
        with evaluator.arithmetic(evaluator.capabilities.widest):
            fault = spec.terms.fault()
    return _Constants(mu, lipschitz, penalty), fault


def _agreed(
    evaluator: Evaluator,
    before: WarmStart,
    swept: sweep.Sweep,
    constants: _Constants,
    eps: sweep.Aim,
) -> Solution:
    """Join the ranks' samples into one solution."""
    spec, samples, measures = evaluator.spec, evaluator.samples, swept.measures
    (mu, lipschitz, penalty), x = constants, swept.after.x
    rounding = rounding_error(evaluator.capabilities.widest)
    if swept.correction is None:
        errors = distances(measures, mu, rounding) + measures.offsets
        bounds = interval(measures, mu, lipschitz, spec.upper_convex, rounding)
    else:
        errors = estimated_distances(measures, swept.correction, mu, rounding) + measures.offsets
        bounds = estimated_interval(measures, swept.correction, mu, rounding)
    loss, low, high, loss_gradient, size, error = samples.mean(
        measures.losses, *bounds, measures.loss_gradients, measures.sizes, errors
    )
    reached, short, largest, limited, widened = samples.ranks.max(
        errors.max().nan_to_num(math.inf, math.inf).item(),
        eps is not None and not (errors <= eps).all(),
        measures.sizes.max().nan_to_num().item(),
        swept.limited,
        x.dtype == torch.float64,
    )
    if not spec.proved:  # Each rank has its own estimates, but all must decide alike.
        negated, lipschitz = samples.ranks.max(-mu, lipschitz)
        mu = -negated
    x = x.double() if widened else x  # on all ranks alike, as a checkpoint will hold it
    fault = None
    if not math.isfinite(error):
        fault = "the lower level's energy or gradient is not finite"
    elif not math.isfinite(high - low):
        fault = "the upper loss or its gradient is not finite"
    failure = SolveStatus.ITERATION_LIMIT if limited else SolveStatus.STALLED
    slack = rounding * abs(penalty)
    return Solution(
        x=x,
        eps=reached,
        status=failure if short else SolveStatus.CONVERGED,
        loss=loss + penalty,
        loss_lower=low + penalty - slack,
        loss_upper=high + penalty + slack,
        proved=spec.proved and not evaluator.uncertified,
        measures=measures,
        errors=errors,
        mu=mu,
        upper_lipschitz=lipschitz,
        loss_gradient=loss_gradient,
        sensitivity=loss_gradient
        if swept.correction is None or not error
        else (high - low) / error,
        size=size,
        resolution=rounding * largest,
        ours=eps is not None,
        before=before,
        after=replace(swept.after, x=x).chunked(evaluator.chunk_size),
        fault=fault,
    )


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
        estimator.distances(correction.lengths, correction.residuals, mu)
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
        (estimator.margin - 1) * moved
        + measures.loss_gradients * left
        + rounding * measures.losses.abs()
    )
    centre = measures.losses + correction.changes
    return centre - width, centre + width
