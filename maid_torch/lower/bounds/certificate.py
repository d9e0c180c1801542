"""A solve of all samples, and what its residuals prove about the exact loss."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower.bounds.estimates import (
    MARGIN,
    MAX_ESTIMATES,
    least_curvature,
    upper_curvature,
)
from maid_torch.lower.bounds.interval import distances, interval
from maid_torch.lower.energy import sample_norms
from maid_torch.lower.evaluation.active_set import lower_chunk
from maid_torch.lower.evaluation.chunk import Chunk, upper_chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.probing.consistency import check_current
from maid_torch.lower.solution import Measures, Solution
from maid_torch.lower.solving.minimisation import measure, minimise
from maid_torch.lower.solving.preconditioning import Solved
from maid_torch.lower.start import Preconditioning, WarmStart
from maid_torch.runtime.precision import rounding_error
from maid_torch.solvers import SolveResult, SolveStatus
from maid_torch.solvers.rows import dot, norm, read

Solver = Callable[[Chunk, Tensor, Preconditioning | None, float], Solved]

_SLACK = 0.5  # A solve aims this much finer, so that a slightly lower estimate does not undo it.


class _Constants(NamedTuple):
    mu: float
    lipschitz: float
    penalty: float


class _Sweep(NamedTuple):
    after: WarmStart  # Its x is the solution.
    measures: Measures
    limited: bool  # whether a solver ran out of iterations


def solve(evaluator: Evaluator, start: WarmStart, eps: float) -> Solution:
    """Bring every sample within ``eps`` of its minimiser, or as near as it will go."""
    return _certified(evaluator, start, start.x, partial(minimise, eps=eps), eps)


def certify(evaluator: Evaluator, start: WarmStart, x: Tensor) -> Solution:
    """Bound the exact loss from the output ``x`` of the user's own solver."""
    return _certified(evaluator, start, x, measure, None)


def _certified(
    evaluator: Evaluator, before: WarmStart, x: Tensor, solver: Solver, eps: float | None
) -> Solution:
    statement, start = evaluator.statement, replace(before, x=x)
    with evaluator.phase("lower"):
        constants, fault = _constants(evaluator)
        if statement.mu is None and not fault:
            swept, mu = _sweep_estimating(evaluator, start, solver, eps)
            constants = constants._replace(mu=mu)
        else:
            swept = _sweep(evaluator, start, _unsolved if fault else solver, constants.mu)
        if statement.upper_lipschitz is None:
            curvature = upper_curvature(evaluator, swept.after.x)
            constants = constants._replace(lipschitz=MARGIN * curvature)
    solution = _agreed(evaluator, before, swept, constants, eps)
    if fault := fault or solution.fault:
        return replace(solution.void(fault), after=replace(solution.after, x=before.x))
    return solution


def _constants(evaluator: Evaluator) -> tuple[_Constants, str | None]:
    """Return the constants at today's hyperparameters, and what is wrong with them."""
    statement, fault = evaluator.statement, None
    check_current(statement)
    given = statement.mu, statement.upper_lipschitz, statement.penalty
    mu, lipschitz, penalty = (evaluator.constant(constant).item() for constant in given)
    mu = mu if statement.mu is not None else 1.0  # until it is estimated
    if not 0 < mu < math.inf:
        fault = f"`mu` is {mu}, and must be positive and finite"
    elif not 0 <= lipschitz < math.inf:
        fault = f"`upper_lipschitz` is {lipschitz}, and must be finite and not negative"
    elif not math.isfinite(penalty):
        fault = "the penalty is not finite"
    elif statement.term is not None:
        with evaluator.arithmetic(evaluator.findings.widest):
            fault = statement.term.fault()
    return _Constants(mu, lipschitz, penalty), fault


def _agreed(
    evaluator: Evaluator, before: WarmStart, swept: _Sweep, constants: _Constants, eps: float | None
) -> Solution:
    """Join the ranks' samples into one solution."""
    statement, samples, measures = evaluator.statement, evaluator.samples, swept.measures
    (mu, lipschitz, penalty), x = constants, swept.after.x
    rounding = rounding_error(evaluator.findings.widest)
    errors = distances(measures, mu, rounding) + measures.offsets
    bounds = interval(measures, mu, lipschitz, statement.upper_convex, rounding)
    loss, low, high, slope, size, error = samples.mean(
        measures.losses, *bounds, measures.slopes, measures.sizes, errors
    )
    reached, largest, limited, widened = samples.ranks.max(
        errors.max().nan_to_num(math.inf, math.inf).item(),
        measures.sizes.max().nan_to_num().item(),
        swept.limited,
        x.dtype == torch.float64,
    )
    if not statement.proved:  # Each rank has its own estimates, but all must decide alike.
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
        status=SolveStatus.CONVERGED if eps is None or reached <= eps else failure,
        loss=loss + penalty,
        loss_lower=low + penalty - slack,
        loss_upper=high + penalty + slack,
        proved=statement.proved,
        measures=measures,
        errors=errors,
        mu=mu,
        upper_lipschitz=lipschitz,
        slope=slope,
        size=size,
        resolution=rounding * largest,
        ours=eps is not None,
        before=before,
        after=replace(swept.after, x=x).chunked(evaluator.chunk_size),
        fault=fault,
    )


def _sweep_estimating(
    evaluator: Evaluator, start: WarmStart, solver: Solver, eps: float | None
) -> tuple[_Sweep, float]:
    """Solve with the last estimate of μ, and again if the one at the solution is too much lower."""
    rounding = rounding_error(evaluator.findings.widest)
    for _ in range(MAX_ESTIMATES):
        mu = start.curvature.value / MARGIN if start.curvature else 1.0
        start, measures, limited = _sweep(evaluator, start, solver, _SLACK * mu)
        if not measures.residuals.isfinite().all():
            break
        met = eps is not None and distances(measures, mu, rounding).max() <= eps
        least, start = least_curvature(evaluator, start)
        mu = least / MARGIN
        if not met or distances(measures, mu, rounding).max() <= (eps or 0.0):
            break
    return _Sweep(start, measures, limited), mu


def _sweep(evaluator: Evaluator, start: WarmStart, solver: Solver, mu: float) -> _Sweep:
    """Run ``solver`` on each chunk, and measure its result."""
    samples = evaluator.samples

    def sweep() -> _Sweep:
        begun, solution, columns, limited = start.chunked(evaluator.chunk_size), None, [], False
        known = dict(begun.preconditioning)
        for span in evaluator.spans():
            chunk, guess = lower_chunk(evaluator, span), samples.take(start.x, span)
            result, known[span.start] = solver(chunk, guess, known.get(span.start), mu)
            assert result.gradient is not None
            x = chunk.cast(result.x, result.gradient.dtype)
            losses, slopes = upper_chunk(evaluator, span).values_and_gradient(x)
            slopes, r, x = (v if v.is_mps else v.double() for v in (slopes, result.gradient, x))
            size = norm(x)
            offset = 0 * size if evaluator.statement.smooth else norm(x - result.x)
            columns.append(
                read(losses[:, None], norm(slopes), norm(r), dot(slopes, r), size, offset)
            )
            solution = samples.put(solution, span, result.x)
            limited |= result.status is SolveStatus.ITERATION_LIMIT
        assert solution is not None
        after = replace(begun, x=solution, preconditioning=known)
        return _Sweep(after, Measures(*torch.from_numpy(np.hstack(columns))), limited)

    return evaluator.within_memory(sweep)


def _unsolved(chunk: Chunk, x: Tensor, known: Preconditioning | None, mu: float) -> Solved:
    """With a bad constant there is nothing to solve."""
    unknown = torch.full_like(x, math.nan)
    return SolveResult(x, sample_norms(unknown), SolveStatus.NON_FINITE, 0, gradient=unknown), known
