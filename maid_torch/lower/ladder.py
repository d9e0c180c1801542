"""Solving the lower level on one chunk."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from maid_torch.lower.chunk import Chunk
from maid_torch.lower.energy import sample_norms
from maid_torch.lower.interval import distance_bound, rounding_error
from maid_torch.lower.levels import Levels
from maid_torch.solvers import SolveResult, SolveStatus, fista, lbfgs

_MARGIN = 0.9  # Aim this far under the tolerance in float32, for float64 to agree that it is met.


def minimise(levels: Levels, chunk: Chunk, x: Tensor, mu: float, eps: float) -> SolveResult:
    """Solve in the precision of ``x``, then in the widest, then by FISTA, until ``eps`` is met.

    A solver returns at once from a point that is good enough. So the second stage usually costs
    one gradient, which is the residual that the certificate rests on.
    """
    widest = torch.promote_types(levels.samples.widest, x.dtype)
    for solver, dtype in ((levels.solver, x.dtype), (levels.solver, widest), ("fista", widest)):
        start = x.to(dtype)
        tolerance = mu * max(0.0, eps - rounding_error(widest) * sample_norms(x).max().item())
        if solver == "fista":
            run = partial(fista, lipschitz=levels.evaluate(levels.lower_lipschitz).item())
        else:
            run = partial(lbfgs, preconditioner=chunk.preconditioner(start))
        result = run(
            chunk.gradient,
            start,
            mu=mu,
            tolerance=tolerance if dtype == widest else _MARGIN * tolerance,
            max_iterations=levels.max_iterations,
        )
        chunk.check_curvature(result.x, result.suspect, mu)
        x = result.x if result.iterations else x
        if result.status is SolveStatus.NON_FINITE or (
            dtype == widest and distance_bound(x, result.residual, mu).max() <= eps
        ):
            break
    return replace(result, x=x)


def measure(levels: Levels, chunk: Chunk, x: Tensor, mu: float) -> SolveResult:
    """Find the residual of a point that was computed elsewhere."""
    gradient = chunk.gradient(x.to(torch.promote_types(levels.samples.widest, x.dtype)))
    return SolveResult(x, torch.linalg.vector_norm(gradient, dim=1), SolveStatus.CONVERGED, 0)
