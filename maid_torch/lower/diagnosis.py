"""Why a solve fell short, and whether it met the curvature that was promised."""

from collections.abc import Callable

import torch
from torch import Tensor

from maid_torch.lower.certificate import Certificate
from maid_torch.lower.chunk import Chunk
from maid_torch.lower.linear import solve_hessian
from maid_torch.solvers import SolveStatus

_NEAR_ROUNDING = 1e3  # An accuracy within this factor of the resolution is as good as any.
_SEARCH_DEPTH = 1e-4  # the relative residual of the solve that looks for low curvature


def at_rounding_level(solution: Certificate) -> bool:
    return solution.eps <= _NEAR_ROUNDING * solution.resolution


def shortfall(solution: Certificate) -> str | None:
    """Say what keeps a solve from a finer accuracy, with a remedy, unless it is only float64."""
    levels, samples = solution.levels, solution.levels.samples
    reached = f"at eps = {solution.eps:.1e}"
    if not at_rounding_level(solution) and _holds(solution, Chunk.kinked):
        return (
            f"`lower` is not smooth: its gradient jumps, so solves end {reached}. Give a sum of "
            "absolute values of x as `l1` and limits on x as `x_bounds`. Smooth any other `abs`, "
            "`max`, `relu` or norm."
        )
    if not (at_rounding_level(solution) or _holds(solution, _at_floor)):
        if not solution.ours:
            return f"Your solver gains no accuracy {reached}. It must get within `optimizer.eps`."
        if solution.status is SolveStatus.ITERATION_LIMIT:
            return (
                f"The lower solver ran out of iterations {reached}. Raise `max_iterations`, or "
                "bring the entries of x and the features to similar scales."
            )
        return (
            f"The lower solver stalled {reached}, far above rounding. Look in `lower` for a step "
            "in low precision, or a term that is not smooth and belongs in `l1`."
        )
    if samples.widest != torch.float64:
        remedy = "Let the problem run in float64" + ", with `use_float64=True`" * (
            not levels.use_float64
        )
        return f"The lower level is at the end of float32 {reached}. {remedy}."
    return None


def _at_floor(chunk: Chunk, x: Tensor) -> bool:
    return chunk.at_floor(x, margin=_NEAR_ROUNDING)


def _holds(solution: Certificate, test: Callable[[Chunk, Tensor], bool]) -> bool:
    """Apply ``test`` to the chunk with the least accurate sample of all."""
    levels, samples = solution.levels, solution.levels.samples
    worst = int(solution.errors.argmax())
    span = next(span for span in samples.spans() if span.start <= worst < span.stop)
    with samples.phase("lower"):
        x = samples.take(solution.x, span).to(samples.widest)
        ours = solution.errors[worst].item() >= solution.eps
        holds = ours and test(levels.chunk(span), x)
    return bool(samples.ranks.max(holds)[0])


def search_curvature(solution: Certificate) -> None:
    """Raise if conjugate gradients from a random start find curvature below ``mu``."""
    levels, samples = solution.levels, solution.levels.samples
    generator = torch.Generator().manual_seed(0)
    with samples.phase("lower"):
        for span in samples.spans():
            x = samples.take(solution.x, span).to(samples.widest)
            rhs = torch.randn(x.shape, generator=generator, device="cpu").to(x)
            tolerance = _SEARCH_DEPTH * x.shape[1] ** 0.5
            chunk = levels.chunk(span)
            floor, limit = levels.floor(solution.mu), levels.max_iterations
            solve_hessian(chunk, levels.paces, x, rhs, None, floor, tolerance, limit)
