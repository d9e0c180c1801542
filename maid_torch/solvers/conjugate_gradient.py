"""Batched, preconditioned conjugate gradients."""

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.rows import Operator, RowMap, dot, every_row, norm, pick, ratio, read, send
from maid_torch.solvers.stopping import CLEARLY_BELOW, FLAT, SolveResult, outcome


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
        mu: A lower bound on the eigenvalues of ``H``. With zero, a row stops where it is flat.
        tolerance: The norm of the residual at which a row stops.
        preconditioner: A positive definite approximation of the inverse of ``H``.
        max_iterations: The most iterations to take.
    """
    precondition = preconditioner or (lambda v: v)
    x, residual = torch.zeros_like(rhs), rhs
    if start is not None:
        image = product(start, every_row(rhs))
        multiple = ratio(dot(start, rhs), dot(start, image))
        x, residual = multiple * start, rhs - multiple * image

    # Below the floor the updated residual goes on falling, but the true one does not.
    size, reached = read(norm(rhs), norm(residual))
    target = np.fmax(torch.finfo(rhs.dtype).eps * size, CLEARLY_BELOW * tolerance)
    active = reached > target
    direction = weight = rhs  # until the first iteration
    suspect: Tensor | None = None
    iterations, stiffest = 0, np.zeros(len(rhs))
    while iterations < max_iterations and active.any():
        iterations += 1
        preconditioned = precondition(residual)
        last_weight, weight = weight, dot(residual, preconditioned)
        if iterations > 1:
            preconditioned = preconditioned.addcmul(weight / last_weight, direction)
        direction = preconditioned
        if not active.all():
            direction = direction.masked_fill(send(~active[:, None], rhs), 0.0)
        image = product(direction, active.nonzero()[0])
        curvature = dot(direction, image)
        length = weight / curvature
        if not active.all():
            length.nan_to_num_(0.0, 0.0, 0.0)
        last_x, x = x, x.addcmul(length, direction)
        residual = residual.addcmul(length, image, value=-1)

        reached, bend, span = read(norm(residual), curvature, norm(direction))
        with np.errstate(all="ignore"):
            stiffest = np.fmax(stiffest, bend / span**2)
        least = CLEARLY_BELOW * mu or FLAT * torch.finfo(rhs.dtype).eps * stiffest
        if (flat := active & ~(bend > least * span**2)).any():
            suspect = pick(flat, direction, torch.zeros_like(x) if suspect is None else suspect)
            x = pick(flat, last_x, x)
        active = active & ~flat & (reached > target)

    if iterations:
        reached = read(norm(rhs - product(x, every_row(rhs))))[0]
    status = outcome(reached, tolerance, active)
    return SolveResult(x, torch.from_numpy(reached), status, iterations, suspect)
