"""The certificate: what the residuals of a solve prove about the exact loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from maid_torch.lower.chunk import Chunk, take
from maid_torch.lower.energy import sample_norms
from maid_torch.lower.interval import distance_bound, loss_interval, rounding_error
from maid_torch.lower.levels import Levels
from maid_torch.runtime.precision import to_host
from maid_torch.solvers import SolveResult, SolveStatus

_NO_INTERVAL = math.nan, -math.inf, math.inf


@dataclass(frozen=True, eq=False)
class Certificate:
    """A solution with what it rests on. Vectors are float64, on the CPU, with this rank's samples."""

    levels: Levels
    start: Tensor  # the warm start before this solve
    x: Tensor
    eps: float
    status: SolveStatus
    interval: tuple[float, float, float]  # the loss, and its lower and upper bound
    losses: Tensor  # g
    errors: Tensor  # bounds on the distance to each minimiser
    slopes: Tensor  # ‖∇g‖
    mu: float
    upper_lipschitz: float
    slope: float  # the mean of ‖∇g‖
    size: float  # the mean of ‖x‖
    resolution: float  # the rounding in x, below which no accuracy can be certified
    fault: str | None  # what is not finite, if anything


def certified(
    levels: Levels, start: Tensor, solve: Callable[[Chunk, Tensor, float], SolveResult], eps: float
) -> Certificate:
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

    failure = SolveStatus.ITERATION_LIMIT if limited else SolveStatus.STALLED
    status = SolveStatus.CONVERGED if reached <= eps else failure
    slack = rounding * abs(penalty)
    interval = loss_mean + penalty, low_mean + penalty - slack, high_mean + penalty + slack
    before = levels.x
    if fault:
        reached, status, interval = math.inf, SolveStatus.NON_FINITE, _NO_INTERVAL
    else:
        levels.x = x
    return Certificate(
        levels=levels,
        start=before,
        x=x,
        eps=reached,
        status=status,
        interval=interval,
        losses=losses,
        errors=errors,
        slopes=slopes,
        mu=mu,
        upper_lipschitz=lipschitz,
        slope=slope,
        size=size,
        resolution=rounding * largest,
        fault=fault,
    )


def _faulty_constant(mu: float, lipschitz: float, penalty: float) -> str | None:
    if not 0 < mu < math.inf:
        return f"`mu` is {mu}, and must be positive and finite"
    if not 0 <= lipschitz < math.inf:
        return f"`upper_lipschitz` is {lipschitz}, and must be finite and not negative"
    return None if math.isfinite(penalty) else "the penalty is not finite"


def _unsolved(x: Tensor) -> SolveResult:
    return SolveResult(x, x.new_full((len(x),), math.nan), SolveStatus.NON_FINITE, 0)
