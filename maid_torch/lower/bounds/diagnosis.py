"""Why a solve fell short, and whether it met the curvature that was promised."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from maid_torch.lower.bounds.estimates import estimator
from maid_torch.lower.composite import composite
from maid_torch.lower.composite.base import Composite
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import NEAR_ROUNDING, Solution, WarmStart
from maid_torch.solvers import SolveStatus


def shortfall(evaluator: Evaluator, solution: Solution, only_faults: bool) -> str | None:
    """Say what keeps a solve from a finer accuracy, with a remedy, unless it is only float64."""
    reached = f"at eps = {solution.eps:.1e}"
    if not (solution.at_rounding_level or _holds(evaluator, solution, _at_floor)):
        _holds(evaluator, solution, _is_smooth)
        if not solution.ours:
            return f"Your solver gains no accuracy {reached}. It must get within `optimizer.eps`."
        if solution.status is SolveStatus.ITERATION_LIMIT:
            return (
                f"The lower solver ran out of iterations {reached}. Raise `max_iterations`, or "
                "bring the entries of x and the features to similar scales."
            )
        return (
            f"The lower solver stalled {reached}, far above rounding. Look in `lower` for a step "
            "in low precision, or a term that is not smooth and belongs in `nonsmooth`."
        )
    if evaluator.capabilities.widest != torch.float64 and not only_faults:
        remedy = "Let the problem run in float64" + ", with `use_float64=True`" * (
            not evaluator.spec.use_float64
        )
        return f"The lower level is at the end of float32 {reached}. {remedy}."
    return None


def _is_smooth(lower: Composite, x: Tensor) -> bool:
    lower.check_smooth(x)
    return True


def _at_floor(lower: Composite, x: Tensor) -> bool:
    return lower.at_floor(x, margin=NEAR_ROUNDING)


def _holds(
    evaluator: Evaluator, solution: Solution, test: Callable[[Composite, Tensor], bool]
) -> bool:
    """Apply ``test`` to the chunk with the least accurate sample of all."""
    worst = int(solution.errors.argmax())
    span = next(span for span in evaluator.spans() if span.start <= worst < span.stop)
    with evaluator.phase("lower"):
        ours = solution.errors[worst].item() >= solution.eps
        holds = ours and test(composite(evaluator, span), evaluator.wide(solution.x, span))
    return bool(evaluator.samples.ranks.max(holds)[0])


def search_curvature(evaluator: Evaluator, start: WarmStart, solution: Solution) -> WarmStart:
    """Raise if a search from a random start finds curvature below ``mu``."""
    kept, floor = dict(start.preconditioning), evaluator.spec.floor(solution.mu)
    with evaluator.phase("lower"):
        for span in evaluator.spans():
            lower, x = composite(evaluator, span), evaluator.wide(solution.x, span)
            kept[span.start] = estimator.least_curvature(
                lower, x, kept.get(span.start), floor
            ).preconditioning
    return replace(start, preconditioning=kept)


def zeroing(evaluator: Evaluator, solution: Solution) -> float | None:
    """If a term holds at zero all the entries that it weighs, return the factor that frees one."""
    factor = 0.0
    with evaluator.phase("lower"):
        for span in evaluator.spans():
            lower, x = composite(evaluator, span), evaluator.wide(solution.best, span)
            factor = max(factor, lower.freeing(x))
    (factor,) = evaluator.samples.ranks.max(factor)
    return factor if 0 < factor < 1 else None
