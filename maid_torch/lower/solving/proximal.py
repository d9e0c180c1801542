"""Minimising on one chunk, with a term that is known only by its proximal map."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower.energy import sample_norms
from maid_torch.lower.evaluation.proximal import ProximalChunk
from maid_torch.runtime.precision import rounding_error
from maid_torch.solvers import SolveResult, SolveStatus, conjugate_gradient
from maid_torch.solvers.proximal import Iterate, proximal
from maid_torch.solvers.rows import Array, Tolerance, norm, ratio, send

NEAR_THE_END = 10
"""Within this factor of its rounding, float32 hands over before it can stall."""


def minimise_proximal(
    chunk: ProximalChunk, x: Tensor, widest: torch.dtype, mu: float, eps: float | Tensor
) -> SolveResult:
    """Solve in the precision of ``x``, and then in the widest, in which the point is certified."""
    statement, rough, iterations = chunk.evaluator.statement, chunk.evaluator.rough, 0
    narrow, rounding = x.dtype, rounding_error(widest)
    for dtype in dict.fromkeys([narrow] if rough else [narrow, widest]):
        sizes = sample_norms(x := chunk.feasible(x.to(dtype)))
        least = 0 * sizes if dtype == widest else NEAR_THE_END * rounding_error(dtype) * sizes
        # Room is left for handing x out in its own type, where that can hold the accuracy.
        room = eps - rounding * sizes - (torch.finfo(narrow).eps * sizes).clamp(max=eps / 2)
        tolerance = mu * room.maximum(least).numpy()
        result = solve_proximal(chunk, x, mu, tolerance, statement.max_iterations)
        x, iterations = result.x, iterations + result.iterations
        if result.status is SolveStatus.NON_FINITE:
            break
    errors = result.residual / mu + rounding * sample_norms(x)
    if rough and result.status is SolveStatus.CONVERGED and (errors > eps).any():
        result = replace(result, status=SolveStatus.STALLED)  # at the end of its type
    fits = (errors + sample_norms(x - x.to(narrow)) <= eps).all()
    return replace(result, x=x.to(narrow) if fits else x, point=x, iterations=iterations)


def solve_proximal(
    chunk: ProximalChunk, x: Tensor, mu: float, tolerance: Tolerance, limit: int
) -> SolveResult:
    """Go on in the precision of ``x`` until a subgradient is within ``tolerance``."""

    def newton(here: Iterate, forcing: Array, limit: int) -> tuple[Tensor, int]:
        chunk.linearise(here)
        rhs = chunk.restricted(here.x, chunk.bend(here.x, here.image - here.x))
        scales = norm(rhs) * send(np.fmin(forcing, 2)[:, None], rhs)
        found = conjugate_gradient(
            chunk.hessian(here.x), ratio(rhs, scales), mu=0, tolerance=1, max_iterations=limit
        )
        return here.image + scales * chunk.restricted(here.x, found.x), found.iterations + 3

    statement = chunk.evaluator.statement
    floor = statement.floor(mu)
    result, chunk.step = proximal(
        chunk.gradient,
        chunk.prox,
        newton if statement.solver != "fista" and statement.convex else None,
        chunk.iterate(x),
        mu=mu,
        floor=floor if statement.convex else -math.inf,
        tolerance=tolerance,
        max_iterations=limit,
    )
    chunk.check_curvature(result.x, result.suspect, floor)
    return result
