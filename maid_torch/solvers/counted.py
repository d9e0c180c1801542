"""Solvers that take a fixed number of steps and read nothing back, so the host never waits."""

import torch
from torch import Tensor

from maid_torch.solvers.rows import Operator, dot

# A secant may lengthen a step by this much. It may shorten one to nothing, but not the next one.
_LONGEST, _SHORTEST = 2.0, 0.1


def counted_descent(
    gradient: Operator, x: Tensor, scale: Tensor, precondition: Operator, gradients: int
) -> tuple[Tensor, Tensor]:
    """Take steps of nonlinear conjugate gradients (Polak and Ribière), and return x and its scale.

    A step costs one gradient, at a trial point. The secant of the slope then gives the best length,
    and the gradient there is interpolated. So a trial that overshoots is never taken.

    Args:
        gradient: The gradient of each row's function.
        x: The start, shape ``(B, n)``.
        scale: The length of each row's first trial, shape ``(B, 1)``.
        precondition: A positive definite approximation of the inverse Hessian.
        gradients: How many to evaluate, at least two.
    """
    g, first = gradient(x), scale
    direction = scaled = precondition(g)
    for left in reversed(range(gradients - 1)):
        step = scale * direction
        change = (gradient(x - step) - g).nan_to_num_(0.0, 0.0, 0.0)  # It may leave the domain.
        share = (dot(g, step) / dot(change, step)).neg_().nan_to_num_(0.0, 0.0, 0.0)
        x = x.addcmul(share.clamp_(0, _LONGEST), step, value=-1)
        if left or gradients == 2:
            scale = (scale * share.clamp(min=_SHORTEST)).clamp_(min=torch.finfo(x.dtype).eps)
        first = scale if left == gradients - 2 else first
        if left:
            weight, g = dot(g, scaled), g + change.mul_(share)
            scaled = precondition(g)
            momentum = (dot(change, scaled) / weight).nan_to_num_(0.0, 0.0, 0.0).clamp_(min=0)
            direction = scaled.addcmul(momentum, direction)
    return x, first


def counted_solve(
    product: Operator, rhs: Tensor, guess: Tensor | None, precondition: Operator, products: int
) -> Tensor:
    """Take steps of conjugate gradients on ``H x = rhs``. The best multiple of a guess is one."""
    x, residual, last = torch.zeros_like(rhs), rhs, None
    for left in reversed(range(products)):
        if guess is None:
            direction = precondition(residual)
            weight = dot(residual, direction)
            if last is not None:
                direction = direction.addcmul((weight / last[0]).nan_to_num_(0.0, 0.0), last[1])
            last = weight, direction
        else:
            direction, weight, guess = guess, dot(residual, guess), None
        image = product(direction)
        length = (weight / dot(direction, image).clamp_(min=0)).nan_to_num_(0.0, 0.0, 0.0)
        x = x.addcmul(length, direction)
        residual = residual.addcmul(length, image, value=-1) if left else residual
    return x
