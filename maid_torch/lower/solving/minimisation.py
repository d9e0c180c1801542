"""Minimising the lower level on one chunk: which solver runs, and in which precision."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from maid_torch.lower.energy import sample_norms
from maid_torch.lower.evaluation.active_set import ActiveSetChunk
from maid_torch.lower.evaluation.chunk import Chunk
from maid_torch.lower.solution import ANY_ACCURACY
from maid_torch.lower.solving.linear import solve_hessian
from maid_torch.lower.solving.preconditioning import Solved, preconditioned
from maid_torch.lower.start import Preconditioning
from maid_torch.runtime.precision import rounding_error
from maid_torch.solvers import SolveResult, SolveStatus, fista, lbfgs
from maid_torch.solvers.active_set import active_set
from maid_torch.solvers.rows import Operator, Tolerance, norm

_NEAR_THE_END = 10  # Within this factor of its rounding, float32 hands over before it can stall.
_NEWTON = 1e-2  # the relative residual of a Newton step


def minimise(
    chunk: Chunk,
    x: Tensor,
    preconditioning: Preconditioning | None,
    mu: float,
    eps: float | Tensor,
    persist: bool = True,
) -> Solved:
    """Solve in the precision of ``x``, then in the widest, then by FISTA, until ``eps`` is met.

    A solver returns at once from a point that is good enough. So the second stage usually costs
    one gradient, which is the residual that the certificate rests on. A rough evaluator has only
    the first stage, and ``ANY_ACCURACY`` only the second. Without ``persist`` there is no third.
    ``eps`` may differ from row to row.
    """
    statement = chunk.evaluator.statement
    widest = torch.promote_types(chunk.evaluator.findings.widest, x.dtype)
    x = chunk.feasible(x)
    rounding, iterations, far = rounding_error(widest), 0, False
    sizes = sample_norms(x)
    stages = [(statement.solver, x.dtype), (statement.solver, widest)]
    if chunk.evaluator.rough:
        del stages[1]
    elif not isinstance(eps, Tensor) and eps >= ANY_ACCURACY:
        del stages[0]
    elif persist and statement.smooth and statement.convex:
        stages.append(("fista", widest))
    for solver, dtype in stages:
        if solver != statement.solver and far and chunk.kinked(x.to(widest)):
            break  # FISTA would crawl for its whole allowance, and end at the same kink.
        least = 0 * sizes if dtype == widest else _NEAR_THE_END * rounding_error(dtype) * sizes
        tolerance = mu * (eps - rounding * sizes).maximum(least).numpy()
        limit = statement.max_iterations
        result, preconditioning = descend(
            chunk, start := chunk.cast(x, dtype), preconditioning, mu, tolerance, limit, solver
        )
        if result.iterations:
            x, sizes, iterations = result.x, sample_norms(result.x), iterations + result.iterations
        errors = result.residual / mu + rounding * sizes
        if start.dtype != x.dtype and not result.iterations and not statement.smooth:
            # The residual is that of the start, which is off x where a bound was rounded.
            x = start if (errors + sample_norms(start - x) > eps).any() else x
        met = bool((errors <= eps).all())
        if result.status is SolveStatus.NON_FINITE or (dtype == widest and met):
            break
        far = bool((errors > rounding**0.5 * sizes).any())
    if chunk.evaluator.rough and not met and result.status is SolveStatus.CONVERGED:
        result = replace(result, status=SolveStatus.STALLED)  # at the end of its type
    return replace(result, x=x, iterations=iterations), preconditioning


def descend(
    chunk: Chunk,
    x: Tensor,
    preconditioning: Preconditioning | None,
    mu: float,
    tolerance: Tolerance,
    max_iterations: int,
    solver: str,
) -> Solved:
    """Run one solver, in the precision of ``x``, until the gradient is within ``tolerance``."""
    statement = chunk.evaluator.statement
    floor = statement.floor(mu)
    if isinstance(chunk, ActiveSetChunk):
        return _active_set_newton(chunk, x, preconditioning, floor, tolerance, max_iterations)

    def run(start: Tensor | None, preconditioner: Operator | None, limit: int) -> SolveResult:
        return lbfgs(
            chunk.gradient,
            x if start is None else start,
            mu=mu,
            tolerance=tolerance,
            floor=floor if statement.convex else -math.inf,
            energy=chunk.values_without_graph if statement.mu is None else None,
            preconditioner=preconditioner,
            max_iterations=limit,
        )

    if solver == "fista":
        result = fista(
            chunk.gradient,
            x,
            mu=mu,
            tolerance=tolerance,
            floor=floor,
            lipschitz=chunk.evaluator.constant(statement.lower_lipschitz).item(),
            max_iterations=max_iterations,
        )
    else:
        result, preconditioning = preconditioned(
            run, chunk, x, preconditioning, floor, max_iterations, moves=True
        )
    chunk.check_curvature(result.x, result.suspect, floor)
    return result, preconditioning


def _active_set_newton(
    chunk: ActiveSetChunk,
    x: Tensor,
    preconditioning: Preconditioning | None,
    floor: float,
    tolerance: Tolerance,
    limit: int,
) -> Solved:
    def newton(x: Tensor, free: Tensor, rhs: Tensor, guess: Tensor | None) -> Tensor:
        nonlocal preconditioning
        sizes = norm(rhs).clamp(min=torch.finfo(x.dtype).tiny)
        result, preconditioning = solve_hessian(
            chunk.on(free), x, preconditioning, rhs / sizes, guess, floor, _NEWTON, limit
        )
        return sizes * result.x

    term = chunk.separable(x)
    result = active_set(chunk.gradient, newton, term, x, tolerance=tolerance, max_iterations=limit)
    return result, preconditioning


def measure(chunk: Chunk, x: Tensor) -> SolveResult:
    """Find the residual of a point that was computed elsewhere."""
    x = chunk.feasible(x)
    wide = chunk.cast(x, torch.promote_types(chunk.evaluator.findings.widest, x.dtype))
    gradient = chunk.residual(wide, chunk.gradient(wide))
    return SolveResult(x, sample_norms(gradient), SolveStatus.CONVERGED, 0, gradient=gradient)
