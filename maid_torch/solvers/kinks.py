"""Telling a kink from slow convergence."""

import torch
from torch import Tensor

from maid_torch.solvers.rows import Operator, dot, norm, norm_or_one, ratio


def has_kink(
    gradient: Operator,
    x: Tensor,
    residual: Tensor,
    stiffness: Tensor,
    searches: int = 4,
    visible: float = 0.02,
    resolved: float = 1e-12,
    above_rounding: float = 3e-6,
) -> bool:
    """Whether the gradient jumps where descent from ``x`` ends, in any row.

    A solver that stalls at a kink crosses it again and again, so an exact line search ends on it.
    Each search bisects a segment over which the slope changes its sign. If the energy is smooth,
    the gradient's change shrinks with the segment, however stiff it is. At a kink it does not.

    Args:
        gradient: That of the smooth part.
        x: The start.
        residual: The gradient of the whole energy there. The rest of it is taken as linear.
        stiffness: The norm of the Hessian times the residual's direction.
        searches: How many steps of steepest descent to take.
        visible: A jump below this part of the residual would not stop a solver.
        resolved: The shortest segment, over ‖x‖.
        above_rounding: A jump must exceed what the Hessian gives over this part of ‖x‖, since a
            step in float32 makes smaller ones.
    """
    size = norm_or_one(x)
    resolved, offset = max(resolved, 8 * torch.finfo(x.dtype).eps), residual - gradient(x)
    least = (visible * norm(residual)).maximum(above_rounding * size * stiffness)
    length = (norm(residual) / stiffness).nan_to_num(0.0).minimum(size)
    for _ in range(searches):
        direction, low, before = -ratio(residual, norm(residual)), 0 * length, residual
        for _ in range(12):  # Find a point beyond the lowest.
            after = gradient(x + length * direction) + offset
            if not (falls := dot(after, direction) < 0).any():
                break
            low, before = length.where(falls, low), after.where(falls, before)
            length = length.where(~falls, 4 * length)
        high, first = length, None
        while (suspect := ~(norm(after - before) <= least) & (high > low)).any():
            if not (high - low > 256 * resolved * size)[suspect].any() and first is None:
                first = norm(after - before)
            if not (open_ := suspect & (high - low > resolved * size)).any():
                assert first is not None
                if (suspect & (norm(after - before) > 0.75 * first)).any():
                    return True
                break
            found = gradient(x + (middle := (low + high) / 2) * direction) + offset
            falls = open_ & (dot(found, direction) < 0)
            rises = open_ & ~falls
            low, before = middle.where(falls, low), found.where(falls, before)
            high, after = middle.where(rises, high), found.where(rises, after)
        x, residual, length = x + low * direction, before, 2 * high
    return False
