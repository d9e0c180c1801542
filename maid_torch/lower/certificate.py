"""The certificate: what the residuals of a solve prove about the exact loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower.checks import check_solution
from maid_torch.lower.chunk import Chunk
from maid_torch.lower.energy import sample_norms
from maid_torch.lower.estimates import MARGIN, upper_curvature, weakest
from maid_torch.lower.interval import Measures, rounding_error
from maid_torch.lower.levels import Levels, Weakest
from maid_torch.lower.pacing import Pace
from maid_torch.lower.probe import probe
from maid_torch.solvers import SolveResult, SolveStatus
from maid_torch.solvers.rows import dot, norm, read

Solver = Callable[[Chunk, Tensor, float], SolveResult]

_ESTIMATES = 6
_SLACK = 0.5  # A solve aims this much finer, so that a slightly lower estimate does not undo it.


@dataclass(frozen=True, eq=False)
class Certificate:
    """A solution with what it rests on. Vectors are on the CPU, with this rank's samples."""

    levels: Levels
    before: tuple[Tensor, Tensor | None, Weakest | None, tuple[int, dict[int, Pace]]]  # warm starts
    x: Tensor
    eps: float
    status: SolveStatus
    interval: tuple[float, float, float]  # the loss, and its lower and upper bound
    measures: Measures
    errors: Tensor  # bounds on the distance to each minimiser
    mu: float
    upper_lipschitz: float
    slope: float  # the mean of ‖∇g‖
    size: float  # the mean of ‖x‖
    resolution: float  # the rounding in x, below which no accuracy can be certified
    ours: bool  # whether our solvers found x
    fault: str | None = None  # why there is no interval

    def void(self, fault: str) -> "Certificate":
        """Return a certificate that proves nothing."""
        nothing = math.nan, -math.inf, math.inf
        status = SolveStatus.NON_FINITE
        return replace(self, eps=math.inf, status=status, interval=nothing, fault=fault)


def certified(levels: Levels, start: Tensor, solve: Solver, eps: float | None) -> Certificate:
    """Run ``solve`` on each chunk of ``start``, and bound the exact loss from its residuals.

    ``eps`` is the accuracy asked for, or ``None`` where ``start`` is from the user's own solver.
    """
    samples = levels.samples
    before = levels.x, levels.adjoint, levels.weakest, (samples.chunk_size, dict(levels.paces))
    with samples.phase("lower"):
        probe(levels)
        mu, lipschitz, penalty = (
            levels.evaluate(constant).item()
            for constant in (levels.mu, levels.upper_lipschitz, levels.penalty)
        )
        mu = mu if levels.mu is not None else 1.0  # until it is estimated
        fault = _faulty_constant(mu, lipschitz, penalty)
        if levels.term is not None:
            with samples.arithmetic(samples.widest):
                fault = fault or levels.term.fault()
        if levels.mu is None and not fault:
            x, measures, limited, mu = _sweep_estimating(levels, start, solve, eps)
        else:
            sweep = partial(_sweep, levels, start, _unsolved if fault else solve, mu)
            x, measures, limited = levels.within_memory(sweep)
        if levels.upper_lipschitz is None:
            lipschitz = MARGIN * levels.within_memory(partial(upper_curvature, levels, x))
        rounding = rounding_error(samples.widest)
        errors = measures.errors(mu, rounding)
        worst = errors.max().nan_to_num(math.inf, math.inf).item()
        if not (levels.solved or torch.equal(x, levels.x)):
            check_solution(levels, x, mu, worst)
        levels.solved = True

    low, high = measures.interval(mu, lipschitz, levels.upper_convex, rounding)
    loss_mean, low_mean, high_mean, slope, size, error_mean = samples.mean(
        measures.losses, low, high, measures.slopes, measures.sizes, errors
    )
    reached, largest, any_limited, widened = samples.ranks.max(
        worst, measures.sizes.max().nan_to_num().item(), limited, x.dtype == torch.float64
    )
    if not levels.proved:  # Each rank has its own estimates, but all must decide alike.
        negated, lipschitz = samples.ranks.max(-mu, lipschitz)
        mu = -negated
    x = x.double() if widened else x  # on all ranks alike, as a checkpoint will hold it
    if not fault and not math.isfinite(error_mean):
        fault = "the lower level's energy or gradient is not finite"
    if not fault and not math.isfinite(high_mean - low_mean):
        fault = "the upper loss or its gradient is not finite"

    failure = SolveStatus.ITERATION_LIMIT if any_limited else SolveStatus.STALLED
    slack = rounding * abs(penalty)
    certificate = Certificate(
        levels=levels,
        before=before,
        x=x,
        eps=reached,
        status=SolveStatus.CONVERGED if eps is None or reached <= eps else failure,
        interval=(loss_mean + penalty, low_mean + penalty - slack, high_mean + penalty + slack),
        measures=measures,
        errors=errors,
        mu=mu,
        upper_lipschitz=lipschitz,
        slope=slope,
        size=size,
        resolution=rounding * largest,
        ours=eps is not None,
    )
    if fault:
        return certificate.void(fault)
    levels.x = x
    return certificate


def _sweep_estimating(
    levels: Levels, x: Tensor, solve: Solver, eps: float | None
) -> tuple[Tensor, Measures, bool, float]:
    """Solve with the last estimate of μ, and again if the one at the solution is too much lower."""
    rounding = rounding_error(levels.samples.widest)
    for _ in range(_ESTIMATES):
        mu = levels.weakest.curvature / MARGIN if levels.weakest else 1.0
        sweep = partial(_sweep, levels, x, solve, _SLACK * mu)
        x, measures, limited = levels.within_memory(sweep)
        if not measures.residuals.isfinite().all():
            break
        met = eps is not None and measures.errors(mu, rounding).max() <= eps
        levels.weakest = levels.within_memory(partial(weakest, levels, x))
        mu = levels.weakest.curvature / MARGIN
        if not met or measures.errors(mu, rounding).max() <= (eps or 0.0):
            break
    return x, measures, limited, mu


def _sweep(
    levels: Levels, start: Tensor, solve: Solver, mu: float
) -> tuple[Tensor, Measures, bool]:
    """Return the solution, its measures, and whether any solver ran out of iterations."""
    samples = levels.samples
    solution, columns, limited = None, [], False
    for span in samples.spans():
        result = solve(levels.chunk(span), samples.take(start, span), mu)
        assert result.gradient is not None
        x = result.x.to(result.gradient.dtype)
        losses, slopes = Chunk(levels.upper, samples, span).values_and_gradient(x)
        slopes, r, x = (v if v.is_mps else v.double() for v in (slopes, result.gradient, x))
        columns.append(read(losses[:, None], norm(slopes), norm(r), dot(slopes, r), norm(x)))
        solution = samples.put(solution, span, result.x)
        limited |= result.status is SolveStatus.ITERATION_LIMIT
    measures = Measures(*torch.from_numpy(np.hstack(columns)))
    assert solution is not None
    return solution, measures, limited


def _faulty_constant(mu: float, lipschitz: float, penalty: float) -> str | None:
    if not 0 < mu < math.inf:
        return f"`mu` is {mu}, and must be positive and finite"
    if not 0 <= lipschitz < math.inf:
        return f"`upper_lipschitz` is {lipschitz}, and must be finite and not negative"
    return None if math.isfinite(penalty) else "the penalty is not finite"


def _unsolved(chunk: Chunk, x: Tensor, mu: float) -> SolveResult:
    """With a bad constant there is nothing to solve."""
    unknown = torch.full_like(x, math.nan)
    return SolveResult(x, sample_norms(unknown), SolveStatus.NON_FINITE, 0, gradient=unknown)
