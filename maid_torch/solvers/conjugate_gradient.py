"""Batched, preconditioned conjugate gradients."""

import torch
from torch import Tensor

from maid_torch.solvers.progress import CURVATURE_MARGIN, outcome
from maid_torch.solvers.result import SolveResult
from maid_torch.solvers.rows import Operator, RowMap, dot, every_row, indices, norm


def conjugate_gradient(
    product: RowMap,
    rhs: Tensor,
    start: Tensor | None = None,
    *,
    mu: float,
    tolerance: float,
    preconditioner: Operator | None = None,
    max_iterations: int = 10_000,
) -> SolveResult:
    """Solve ``H x = rhs`` in each row (Nocedal and Wright, Algorithm 5.3).

    Args:
        product: Multiplication by the symmetric matrix ``H`` of each row.
        rhs: The right-hand sides, shape ``(B, n)``.
        start: A guess. Its best multiple is used, so a poor one does no harm.
        mu: A lower bound on the eigenvalues of ``H``.
        tolerance: The norm of the residual at which a row stops.
        preconditioner: A positive definite approximation of the inverse of ``H``.
        max_iterations: The most iterations to take.
    """
    precondition = preconditioner or (lambda v: v)
    x, residual = torch.zeros_like(rhs), rhs
    if start is not None:
        image = product(start, every_row(rhs))
        multiple = (dot(start, rhs) / dot(start, image)).nan_to_num(0.0, 0.0, 0.0)
        x, residual = multiple * start, rhs - multiple * image

    # Below this the updated residual goes on falling, but the true one does not.
    target = (torch.finfo(rhs.dtype).eps * norm(rhs)).clamp(min=0.99 * tolerance)
    active = norm(residual) > target
    flagged = torch.zeros_like(active)
    direction = suspect = torch.zeros_like(rhs)
    weight = torch.ones_like(target)
    iterations = 0
    while iterations < max_iterations and len(rows := indices(active)):
        iterations += 1
        preconditioned = precondition(residual)
        last_weight, weight = weight, dot(residual, preconditioned)
        direction = torch.where(active, preconditioned + weight / last_weight * direction, 0.0)
        image = product(direction, rows)
        curvature = dot(direction, image)

        flat = active & (curvature < CURVATURE_MARGIN * mu * dot(direction, direction))
        flagged, suspect = flagged | flat, torch.where(flat, direction, suspect)
        active = active & ~flat
        length = torch.where(active, weight / curvature, 0.0)
        x = x.addcmul(length, direction)
        residual = residual.addcmul(length, image, value=-1)
        active = active & (norm(residual) > target)

    reached = norm(rhs - product(x, every_row(rhs)) if iterations else residual)
    status = outcome(reached, tolerance, active)
    return SolveResult(
        x, reached.squeeze(1), status, iterations, suspect if flagged.any() else None
    )
