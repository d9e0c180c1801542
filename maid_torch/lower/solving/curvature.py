"""A look for low curvature, which a residual would hide, by one solve with the Hessian."""

import math
from typing import NamedTuple

from torch import Tensor

from maid_torch.lower.evaluation.chunk import Chunk, upper_chunk
from maid_torch.lower.solving.linear import check_not_flat, solve_hessian
from maid_torch.lower.start import Preconditioning
from maid_torch.solvers import SolveResult, SolveStatus
from maid_torch.solvers.rows import dot, fixed_noise, norm, ratio

FEW = 8
"""With so few unknowns, even a thorough look is cheap."""

_DEPTH = 0.03  # A direction with this part of its usual share, 1/√n, is not missed.
_DEEP = 1e-4  # the relative residual of a thorough look
_SHORT = 90  # iterations, after which a sketch would be built
_ASIDE = 0.01  # the move off a saddle, relative to x


class Look(NamedTuple):
    curvature: float  # the least that was met, or zero for none
    preconditioning: Preconditioning | None
    escape: Tensor | None = None  # a point beside x, if that is a saddle


def look(
    chunk: Chunk,
    x: Tensor,
    preconditioning: Preconditioning | None,
    floor: float = 0.0,
    solved: bool = False,
) -> Look:
    """Raise at curvature below ``floor``, or if x is ``solved``, at flatness that the loss sees.

    A random right side has a part in any flat direction, which no solve can remove. So a look that
    has no ``floor`` to prove is cut short, and what it has met by then counts.
    """
    statement, wide = chunk.evaluator.statement, x.to(chunk.evaluator.findings.widest)

    def solve(rhs: Tensor, tolerance: float, limit: int) -> SolveResult:
        nonlocal preconditioning
        result, preconditioning = solve_hessian(
            chunk, wide, preconditioning, rhs, None, floor, tolerance, limit
        )
        return result

    limit, deep = statement.max_iterations, floor or x.shape[1] <= FEW
    tolerance = _DEEP if deep else _DEPTH / math.sqrt(x.shape[1])
    result = solve(noise := fixed_noise(wide), tolerance, limit if floor else min(limit, _SHORT))
    if solved and statement.convex and result.status is not SolveStatus.CONVERGED:
        gradients = upper_chunk(chunk.evaluator, chunk.span).values_and_gradient(wide)[1]
        gradients = ratio(gradients, norm(gradients))
        check_not_flat(chunk, wide, gradients, solve(gradients, _DEEP, limit))
    if result.suspect is None:
        found = chunk.restricted(wide, result.x)
        # Among few directions the weakest may have a small share by chance. This quotient sees it.
        shares = ratio(dot(noise, found), norm(found)) if deep else 1.0
        reach = (norm(found) / shares).nan_to_num(0.0, 0.0).max().item()
        return Look(1 / (reach or math.inf), preconditioning)
    if statement.convex or not chunk.bends_down(wide, result.suspect):
        return Look(0.0, preconditioning)
    move = norm(x).where(norm(x) > 0, 1.0) * (result.suspect / norm(result.suspect)).nan_to_num()
    return Look(0.0, preconditioning, x + _ASIDE * move.to(x))
