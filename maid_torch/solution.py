"""An inexact solution of the lower level, and the certificate that comes with it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from maid_torch.bounds import distance_bound, loss_interval, rounding_error
from maid_torch.chunk import Chunk, take
from maid_torch.derivatives import sample_norms, to_host
from maid_torch.levels import Levels
from maid_torch.solvers import SolveResult, SolveStatus


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a solution rests on. Vectors are float64, on the CPU, with this rank's samples."""

    levels: Levels
    start: Tensor  # the warm start before this solve
    losses: Tensor  # g
    errors: Tensor  # bounds on the distance to each minimiser
    slopes: Tensor  # ‖∇g‖
    mu: float
    upper_lipschitz: float
    slope: float  # the mean of ‖∇g‖
    size: float  # the mean of ‖x‖
    resolution: float  # the rounding in x, below which no accuracy can be certified
    fault: str | None  # what is not finite, if anything


@dataclass(frozen=True, eq=False)
class LowerSolution:
    """An inexact solution of the lower level, and what it proves about the exact loss.

    Attributes:
        x: The solution. It is float64 where float32 could not reach the accuracy asked for.
        eps: The accuracy reached: every sample is this close to its minimiser, or closer.
        status: How the solve ended: ``"converged"``, ``"stalled"``, ``"iteration limit"`` or
            ``"non-finite"``.
        loss: The mean upper loss at ``x``, plus the penalty.
        loss_lower: A lower bound on the exact loss.
        loss_upper: An upper bound on the exact loss.
    """

    x: Tensor = field(repr=False)
    eps: float
    status: SolveStatus
    loss: float
    loss_lower: float
    loss_upper: float
    _evidence: Evidence = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the accuracy asked for was reached."""
        return self.status is SolveStatus.CONVERGED


def certified(
    levels: Levels, start: Tensor, solve: Callable[[Chunk, Tensor, float], SolveResult], eps: float
) -> LowerSolution:
    """Run ``solve`` on each chunk of ``start``, and bound the exact loss from its residuals."""
    samples = levels.samples
    with samples.phase("lower"):
        levels.probe()
        mu, lipschitz, penalty = (
            levels.evaluate(constant).item()
            for constant in (levels.mu, levels.upper_lipschitz, levels.penalty)
        )
        fault = _faulty_constant(mu, lipschitz, penalty)
        parts, columns, statuses = [], [], []
        for span in samples.spans():
            # With a bad constant there is nothing to solve, and NaN below says so.
            x = take(start, span)
            result = _unsolved(x) if fault else solve(Chunk(levels.lower, samples, span), x, mu)
            upper = Chunk(levels.upper, samples, span)
            loss, gradient = upper.values_and_gradient(result.x.to(result.residual.dtype))
            error = distance_bound(result.x, result.residual, mu)
            columns.append([to_host(loss), sample_norms(gradient), error, sample_norms(result.x)])
            parts.append(result.x)
            statuses.append(result.status)
        x = torch.cat(parts).view(samples.shape)

    losses, slopes, errors, sizes = (torch.cat(column) for column in zip(*columns, strict=True))
    rounding = rounding_error(samples.widest)
    low, high = loss_interval(losses, slopes, errors, lipschitz, levels.upper_convex, rounding)
    loss_mean, low_mean, high_mean, slope, size, error_mean = samples.mean(
        losses, low, high, slopes, sizes, errors
    )
    reached, largest, limited, widened = samples.ranks.max(
        errors.max().nan_to_num(math.inf, math.inf).item(),
        sizes.max().nan_to_num().item(),
        SolveStatus.ITERATION_LIMIT in statuses,
        x.dtype == torch.float64,
    )
    x = x.double() if widened else x  # on all ranks alike, as a checkpoint will hold it
    if not fault and not math.isfinite(error_mean):
        fault = "the lower level's energy or gradient is not finite"
    if not fault and not math.isfinite(high_mean - low_mean):
        fault = "the upper loss or its gradient is not finite"

    evidence = Evidence(
        levels,
        levels.x,
        losses,
        errors,
        slopes,
        mu,
        lipschitz,
        slope,
        size,
        rounding * largest,
        fault,
    )
    if fault:
        return LowerSolution(
            x, math.inf, SolveStatus.NON_FINITE, math.nan, -math.inf, math.inf, evidence
        )
    levels.x = x
    failure = SolveStatus.ITERATION_LIMIT if limited else SolveStatus.STALLED
    slack = rounding * abs(penalty)
    return LowerSolution(
        x,
        reached,
        SolveStatus.CONVERGED if reached <= eps else failure,
        loss_mean + penalty,
        low_mean + penalty - slack,
        high_mean + penalty + slack,
        evidence,
    )


def _faulty_constant(mu: float, lipschitz: float, penalty: float) -> str | None:
    if not 0 < mu < math.inf:
        return f"`mu` is {mu}, and must be positive and finite"
    if not 0 <= lipschitz < math.inf:
        return f"`upper_lipschitz` is {lipschitz}, and must be finite and not negative"
    return None if math.isfinite(penalty) else "the penalty is not finite"


def _unsolved(x: Tensor) -> SolveResult:
    return SolveResult(x, x.new_full((len(x),), math.nan), SolveStatus.NON_FINITE, 0)
