"""Solvers that take a fixed number of steps and read nothing back, so the host never waits.

It is measuring a step's best length that costs an evaluation, and that length changes little from
step to step. So conjugate gradients end with one step more, which is as long as the one before.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.solvers.rows import Operator, dot, ratio


class Descent(NamedTuple):
    """Where a descent ended."""

    x: Tensor
    residual: Tensor  # the gradient before the last step
    step_size: Tensor  # the length that each row's first trial should have had


def fixed_descent(
    gradient: Operator,
    x: Tensor,
    step_size: Tensor,
    precondition: Operator,
    gradients: int,
    max_growth: float = 2.0,
    max_shrink: float = 0.01,
) -> Descent:
    """Take steps of nonlinear conjugate gradients (Liu and Storey).

    A step costs one gradient, at a trial point. The secant of the slope then gives the best length,
    and the gradient there is interpolated. That holds only while the trials are about right: one
    that goes far beyond a bend in the energy misleads the secant, and the step can then climb.

    Args:
        gradient: The gradient of each row's function.
        x: The start, shape ``(B, n)``.
        step_size: The length of the first trial.
        precondition: A positive definite approximation of the inverse Hessian.
        gradients: How many to evaluate, at least two.
        max_growth: The most that a secant may lengthen a step.
        max_shrink: It may shorten a step to nothing, but the next trial only by this factor.
    """
    g, first, tiny = gradient(x), step_size, torch.finfo(x.dtype).tiny
    direction = precondition(g)
    for step in range(gradients - 1):
        fall = g - gradient(x.addcmul(step_size, direction, value=-1))
        # A row that is solved keeps its step size, and a trial too short to show anything grows.
        slope = dot(g, direction).clamp_(min=tiny)
        share = slope / dot(fall, direction).clamp_(min=tiny)
        share.nan_to_num_(0.0).clamp_(max=max_growth)  # A trial may leave the domain.
        x = x.addcmul(length := share * step_size, direction, value=-1)
        if step == 0 or step < gradients - 2:  # Else no trial follows.
            step_size = step_size * share.clamp(min=max_shrink)
            first = first if step else step_size
        g = g - fall.mul_(share).nan_to_num_(0.0, 0.0, 0.0)
        momentum = ratio(dot(fall, scaled := precondition(g)), slope).clamp_(max=0)
        direction = scaled.addcmul(momentum, direction, value=-1)
    return Descent(x.addcmul(length, direction, value=-1), g, first)


def fixed_accelerated(
    gradient: Operator,
    x: Tensor,
    step_size: Tensor,
    precondition: Operator,
    gradients: int,
    max_growth: float = 1.5,
) -> Tensor:
    """Take Nesterov's accelerated steps, each as long as the last secant allows.

    This is for a start far from the minimiser, where the energy stiffens on the way and the
    interpolated gradients of :func:`fixed_descent`, which has the same arguments, run off. The
    length is Barzilai and Borwein's shorter one, and grows as slowly as Malitsky and Mishchenko's.
    """
    last, before = x, gradient(x)
    scaled_before = precondition(before)
    x = iterate = x.addcmul(step_size, scaled_before, value=-1)
    for step in range(1, gradients):
        scaled = precondition(g := gradient(x))
        secant = dot(x - last, change := g - before) / dot(change, scaled - scaled_before)
        # A row that is solved, or bends down, keeps its step size.
        wanted = torch.where(secant > 0, secant, step_size).minimum(max_growth * step_size)
        if step == 1:  # The first step was a guess. One that went too far is taken again.
            kept = (wanted > step_size / 2) & dot(g, g).isfinite()
            wanted = torch.where(dot(g, g).isfinite(), wanted, step_size / 100)
            pairs = (x, last), (g, before), (scaled, scaled_before)
            x, g, scaled = (torch.where(kept, new, old) for new, old in pairs)
            iterate = x
        last, before, scaled_before, step_size = x, g, scaled, wanted
        previous, iterate = iterate, x.addcmul(step_size, scaled, value=-1)
        x = iterate.lerp(previous, -step / (step + 3))
    return iterate


def fixed_solve(
    product: Operator,
    rhs: Tensor,
    guess: Tensor | None,
    step_size: Tensor,
    precondition: Operator,
    products: int,
) -> Tensor:
    """Take steps of conjugate gradients on ``H x = rhs``. The best multiple of a guess is one.

    The last step has the length ``step_size`` if the guess took the only product.
    """
    residual, weight = rhs, None
    if guess is None:
        x = torch.zeros_like(rhs)
    else:
        length = ratio(dot(rhs, guess), dot(guess, image := product(guess)).clamp_(min=0))
        x, residual, products = length * guess, rhs.addcmul(length, image, value=-1), products - 1
    direction = precondition(residual)
    for _ in range(products):
        weight = dot(residual, direction) if weight is None else weight
        step_size = ratio(weight, dot(direction, image := product(direction)).clamp_(min=0))
        x, residual = x.addcmul(step_size, direction), residual.addcmul(step_size, image, value=-1)
        before, weight = weight, dot(residual, scaled := precondition(residual))
        direction = scaled.addcmul(ratio(weight, before), direction)
    return x.addcmul(step_size, direction)
