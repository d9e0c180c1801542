"""Solving the lower level on one chunk."""

from dataclasses import replace

import torch
from torch import Tensor

from maid_torch.lower.chunk import Chunk
from maid_torch.lower.energy import sample_norms
from maid_torch.lower.faces import FaceChunk
from maid_torch.lower.interval import rounding_error
from maid_torch.lower.levels import Levels
from maid_torch.lower.linear import solve_hessian
from maid_torch.lower.pacing import paced
from maid_torch.solvers import SolveResult, SolveStatus, fista, lbfgs
from maid_torch.solvers.active_set import active_set
from maid_torch.solvers.rows import Operator, norm

_MARGIN = 0.9  # Aim this far under the tolerance in float32, for float64 to agree that it is met.
_SMALL = 2**14  # With this few entries float32 is no faster, so it is skipped where it would stall:
_OUT_OF_REACH = 10  # within this factor of its rounding.
_ANY_POINT = 1e20  # Beyond this accuracy there is nothing to solve, only a residual to measure.
_NEWTON = 1e-2  # the relative residual of a Newton step


def minimise(levels: Levels, chunk: Chunk, x: Tensor, mu: float, eps: float) -> SolveResult:
    """Solve in the precision of ``x``, then in the widest, then by FISTA, until ``eps`` is met.

    A solver returns at once from a point that is good enough. So the second stage usually costs
    one gradient, which is the residual that the certificate rests on.
    """
    widest = torch.promote_types(levels.samples.widest, x.dtype)
    x = chunk.feasible(x)
    rounding, iterations, far = rounding_error(widest), 0, False
    sizes = sample_norms(x)
    stages = [(levels.solver, x.dtype), (levels.solver, widest)]
    if x.dtype != widest and (
        eps > _ANY_POINT
        or (x.numel() <= _SMALL and eps < _OUT_OF_REACH * rounding_error(x.dtype) * sizes.max())
    ):
        del stages[0]
    for solver, dtype in stages + [("fista", widest)] * (levels.term is None):
        if solver != levels.solver and far and chunk.kinked(x.to(widest)):
            break  # FISTA would crawl for its whole allowance, and end at the same kink.
        tolerance = mu * max(0.0, eps - rounding * sizes.max().item())
        tolerance *= 1.0 if dtype == widest else _MARGIN
        result = descend(levels, chunk, x.to(dtype), mu, tolerance, levels.max_iterations, solver)
        if result.iterations:
            x, sizes, iterations = result.x, sample_norms(result.x), iterations + result.iterations
        errors = result.residual / mu + rounding * sizes
        if result.status is SolveStatus.NON_FINITE or (dtype == widest and errors.max() <= eps):
            break
        far = bool((errors > rounding**0.5 * sizes).any())
    return replace(result, x=x, iterations=iterations)


def descend(
    levels: Levels,
    chunk: Chunk,
    x: Tensor,
    mu: float,
    tolerance: float,
    max_iterations: int,
    solver: str | None = None,
) -> SolveResult:
    """Run one solver, in the precision of ``x``, until the gradient is within ``tolerance``."""

    floor = levels.floor(mu)
    if isinstance(chunk, FaceChunk):
        return _descend_faces(levels, chunk, x, floor, tolerance, max_iterations)

    def run(start: Tensor | None, preconditioner: Operator | None, limit: int) -> SolveResult:
        return lbfgs(
            chunk.gradient,
            x if start is None else start,
            mu=mu,
            tolerance=tolerance,
            floor=floor,
            preconditioner=preconditioner,
            max_iterations=limit,
        )

    if (solver or levels.solver) == "fista":
        result = fista(
            chunk.gradient,
            x,
            mu=mu,
            tolerance=tolerance,
            floor=floor,
            lipschitz=levels.evaluate(levels.lower_lipschitz).item(),
            max_iterations=max_iterations,
        )
    else:
        result = paced(run, chunk, levels.paces, x, mu, max_iterations, moves=True)
    chunk.check_curvature(result.x, result.suspect, floor)
    return result


def _descend_faces(
    levels: Levels, chunk: FaceChunk, x: Tensor, floor: float, tolerance: float, limit: int
) -> SolveResult:
    def newton(x: Tensor, face: Tensor, rhs: Tensor, guess: Tensor | None) -> Tensor:
        sizes = norm(rhs).clamp(min=torch.finfo(x.dtype).tiny)
        # A step need not be more exact than would end the solve.
        relative = min(0.5, max(_NEWTON, 0.5 * tolerance / sizes.max().item()))
        result = solve_hessian(
            chunk.on(face), levels.paces, x, rhs / sizes, guess, floor, relative, limit
        )
        return sizes * result.x

    term = chunk.separable(x)
    return active_set(chunk.gradient, newton, term, x, tolerance=tolerance, max_iterations=limit)


def measure(levels: Levels, chunk: Chunk, x: Tensor, mu: float) -> SolveResult:
    """Find the residual of a point that was computed elsewhere."""
    x = chunk.feasible(x)
    wide = x.to(torch.promote_types(levels.samples.widest, x.dtype))
    gradient = chunk.residual(wide, chunk.gradient(wide))
    return SolveResult(x, sample_norms(gradient), SolveStatus.CONVERGED, 0, gradient=gradient)
