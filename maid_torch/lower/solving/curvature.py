"""A look for low curvature, which a residual would hide, by one solve with the Hessian."""

import math
from typing import NamedTuple

from torch import Tensor

from maid_torch.lower.energy import sample_norms
from maid_torch.lower.evaluation.chunk import Chunk, upper_chunk
from maid_torch.lower.solving.linear import check_not_flat, solve_hessian
from maid_torch.lower.start import Preconditioning
from maid_torch.solvers.rows import fixed_noise, norm

_DEPTH, _LEAST_DEPTH = 0.03, 1e-4  # A direction with this part of its usual share is not missed.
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

    Without ``mu`` a convex energy may be flat, and no solve removes the part that a random right
    side has there. So the right side is then the gradient of the loss, wherever it has one.
    """
    statement, wide = chunk.evaluator.statement, x.to(chunk.evaluator.findings.widest)
    rhs, slopes = fixed_noise(wide), None
    if statement.mu is None and statement.convex:
        slopes = upper_chunk(chunk.evaluator, chunk.span).values_and_gradient(wide)[1]
        slopes = slopes.nan_to_num(0.0, 0.0, 0.0)
        rhs = (slopes / norm(slopes)).where(norm(slopes) > 0, rhs)
    tolerance = _LEAST_DEPTH if floor else _DEPTH / math.sqrt(x.shape[1])
    result, preconditioning = solve_hessian(
        chunk, wide, preconditioning, rhs, None, floor, tolerance, statement.max_iterations
    )
    if result.suspect is None:
        reach = sample_norms(chunk.restricted(wide, result.x)).max().item()
        return Look(1 / (reach or math.inf), preconditioning)
    if solved and slopes is not None:
        check_not_flat(chunk, wide, slopes, result)
    if statement.convex or not chunk.bends_down(wide, result.suspect):
        return Look(0.0, preconditioning)
    move = norm(x).where(norm(x) > 0, 1.0) * (result.suspect / norm(result.suspect)).nan_to_num()
    return Look(0.0, preconditioning, x + _ASIDE * move.to(x))
