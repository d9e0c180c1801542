"""Minimising the lower level on one chunk: which solver runs, and in which precision."""

import math
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower.energy import sample_norms
from maid_torch.lower.evaluation.chunk import Chunk
from maid_torch.lower.evaluation.nonsmooth import ActiveSetChunk
from maid_torch.lower.evaluation.proximal import ProximalChunk
from maid_torch.lower.solution import ANY_ACCURACY
from maid_torch.lower.solving.linear import solve_hessian
from maid_torch.lower.solving.preconditioning import Solved, has_small_factor, preconditioned
from maid_torch.lower.solving.proximal import NEAR_THE_END, minimise_proximal, solve_proximal
from maid_torch.lower.start import Preconditioning
from maid_torch.runtime.precision import rounding_error
from maid_torch.solvers import SolveResult, SolveStatus, fista, lbfgs
from maid_torch.solvers.active_set import active_set
from maid_torch.solvers.dense import Factored
from maid_torch.solvers.newton import Newton, newton
from maid_torch.solvers.progress import CLEARLY_BELOW
from maid_torch.solvers.proximal import certified
from maid_torch.solvers.rows import Operator, Tolerance, norm, send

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
    if isinstance(chunk, ProximalChunk):
        asked = isinstance(eps, Tensor) or eps < ANY_ACCURACY or chunk.evaluator.rough
        found = minimise_proximal(chunk, x, widest, mu, eps) if asked else measure(chunk, x)
        return found, preconditioning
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
        least = 0 * sizes if dtype == widest else NEAR_THE_END * rounding_error(dtype) * sizes
        tolerance = mu * (eps - rounding * sizes).maximum(least).numpy()
        limit = statement.max_iterations
        result, preconditioning = descend(
            chunk, start := chunk.cast(x, dtype), preconditioning, mu, tolerance, limit, solver
        )
        if result.iterations or (statement.smooth and result.x is not start):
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
    if isinstance(chunk, ProximalChunk):
        return solve_proximal(chunk, x, mu, tolerance, max_iterations), preconditioning
    if isinstance(chunk, ActiveSetChunk):
        return _active_set_newton(chunk, x, preconditioning, floor, tolerance, max_iterations)

    if solver == "lbfgs" and preconditioning and has_small_factor(chunk, x, preconditioning):
        found = _newton(chunk, x, preconditioning, CLEARLY_BELOW * floor, tolerance, max_iterations)
        if found.factor is not None:
            numbers = sample_norms(found.gradient), SolveStatus.CONVERGED, found.iterations
            result = SolveResult(found.x, *numbers, gradient=found.gradient)
            return result, preconditioning._replace(sketch=found.factor)
        x = found.x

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


def _newton(
    chunk: Chunk,
    x: Tensor,
    preconditioning: Preconditioning,
    floor: float,
    tolerance: Tolerance,
    limit: int,
) -> Newton:
    def hessian(x: Tensor) -> Tensor:
        x = x.to(chunk.evaluator.findings.widest)
        units = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[:, None].expand(-1, *x.shape)
        return chunk.hessian_in_blocks(x)(units).transpose(0, 1)

    allowed = send(np.broadcast_to(tolerance, len(x))[:, None], x)
    return newton(
        chunk.gradient,
        hessian,
        chunk.values_without_graph,
        x,
        met=lambda x, gradient, step: norm(gradient) <= allowed,
        factor=cast(Factored, preconditioning.sketch),
        floor=floor,
        max_iterations=limit,
    )


def _active_set_newton(
    chunk: ActiveSetChunk,
    x: Tensor,
    preconditioning: Preconditioning | None,
    floor: float,
    tolerance: Tolerance,
    limit: int,
) -> Solved:
    def direction(x: Tensor, free: Tensor, rhs: Tensor, guess: Tensor | None) -> Tensor:
        nonlocal preconditioning
        sizes = norm(rhs).clamp(min=torch.finfo(x.dtype).tiny)
        result, preconditioning = solve_hessian(
            chunk.on(free), x, preconditioning, rhs / sizes, guess, floor, _NEWTON, limit
        )
        return sizes * result.x

    term = chunk.separable(x)
    result = active_set(
        chunk.gradient, direction, term, x, tolerance=tolerance, max_iterations=limit
    )
    return result, preconditioning


def measure(chunk: Chunk, x: Tensor) -> SolveResult:
    """Find the residual of a point that was computed elsewhere."""
    x = x if isinstance(chunk, ProximalChunk) else chunk.feasible(x)
    wide = chunk.cast(x, torch.promote_types(chunk.evaluator.findings.widest, x.dtype))
    if isinstance(chunk, ProximalChunk):
        subgradient, bound = certified(chunk.gradient, here := chunk.iterate(chunk.feasible(wide)))
        numbers = torch.from_numpy(bound), SolveStatus.CONVERGED, 0
        return SolveResult(x, *numbers, gradient=subgradient, point=here.image)
    gradient = chunk.residual(wide, chunk.gradient(wide))
    return SolveResult(x, sample_norms(gradient), SolveStatus.CONVERGED, 0, gradient=gradient)
