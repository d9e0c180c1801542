"""Why a solve fell short, and whether it met the curvature that was promised."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from maid_torch.lower.evaluation.active_set import ActiveSetChunk, lower_chunk
from maid_torch.lower.evaluation.chunk import Chunk, upper_chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import NEAR_ROUNDING, Solution
from maid_torch.lower.solving.linear import check_not_flat, solve_hessian
from maid_torch.lower.start import WarmStart
from maid_torch.solvers import SolveStatus

_SEARCH_DEPTH = 1e-4  # the relative residual of the solve that looks for low curvature


def shortfall(evaluator: Evaluator, solution: Solution) -> str | None:
    """Say what keeps a solve from a finer accuracy, with a remedy, unless it is only float64."""
    reached = f"at eps = {solution.eps:.1e}"
    if not solution.at_rounding_level and _holds(evaluator, solution, Chunk.kinked):
        return (
            f"`lower` is not smooth: its gradient jumps, so solves end {reached}. Give a sum of "
            "absolute values of x as `l1` and limits on x as `x_bounds`. Smooth any other `abs`, "
            "`max`, `relu` or norm."
        )
    if not (solution.at_rounding_level or _holds(evaluator, solution, _at_floor)):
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
    if evaluator.findings.widest != torch.float64:
        remedy = "Let the problem run in float64" + ", with `use_float64=True`" * (
            not evaluator.statement.use_float64
        )
        return f"The lower level is at the end of float32 {reached}. {remedy}."
    return None


def _at_floor(chunk: Chunk, x: Tensor) -> bool:
    return chunk.at_floor(x, margin=NEAR_ROUNDING)


def _holds(evaluator: Evaluator, solution: Solution, test: Callable[[Chunk, Tensor], bool]) -> bool:
    """Apply ``test`` to the chunk with the least accurate sample of all."""
    worst = int(solution.errors.argmax())
    span = next(span for span in evaluator.spans() if span.start <= worst < span.stop)
    with evaluator.phase("lower"):
        ours = solution.errors[worst].item() >= solution.eps
        holds = ours and test(lower_chunk(evaluator, span), evaluator.wide(solution.x, span))
    return bool(evaluator.samples.ranks.max(holds)[0])


def search_curvature(evaluator: Evaluator, start: WarmStart, solution: Solution) -> WarmStart:
    """Raise if conjugate gradients from a random start find curvature below ``mu``."""
    generator, preconditioning = torch.Generator().manual_seed(0), dict(start.preconditioning)
    floor, limit = evaluator.statement.floor(solution.mu), evaluator.statement.max_iterations
    with evaluator.phase("lower"):
        for span in evaluator.spans():
            chunk, x = lower_chunk(evaluator, span), evaluator.wide(solution.x, span)
            rhs = torch.randn(x.shape, generator=generator, device="cpu").to(x)
            tolerance = _SEARCH_DEPTH * x.shape[1] ** 0.5
            _, preconditioning[span.start] = solve_hessian(
                chunk, x, preconditioning.get(span.start), rhs, None, floor, tolerance, limit
            )
    return replace(start, preconditioning=preconditioning)


def check_determined(evaluator: Evaluator, solution: Solution) -> None:
    """Without ``mu``, raise if the first chunk's loss depends on a direction that is flat."""
    statement, span = evaluator.statement, evaluator.spans()[0]
    if statement.mu is None and solution.slope and not solution.fault:
        chunk, x = lower_chunk(evaluator, span), evaluator.wide(solution.best, span)
        rhs = upper_chunk(evaluator, span).values_and_gradient(x)[1]
        preconditioning, tolerance = (
            solution.after.preconditioning.get(0),
            _SEARCH_DEPTH * solution.slope,
        )
        limit = statement.max_iterations
        check_not_flat(
            chunk,
            rhs,
            solve_hessian(chunk, x, preconditioning, rhs, None, 0.0, tolerance, limit)[0],
        )


def zeroing(evaluator: Evaluator, solution: Solution) -> float | None:
    if evaluator.statement.smooth:
        return None
    factor, moving = 0.0, False
    with evaluator.phase("lower"):
        for span in evaluator.spans():
            chunk, x = lower_chunk(evaluator, span), evaluator.wide(solution.best, span)
            assert isinstance(chunk, ActiveSetChunk)
            held = (weights := chunk.separable(x).weights) > 0
            if not (moving := moving or bool((x * held).any())):
                factor = max(
                    factor, (chunk.gradient(x).abs() / weights).where(held, 0.0).max().item()
                )
    factor, any_moving = evaluator.samples.ranks.max(factor, moving)
    return None if any_moving or not factor else factor
