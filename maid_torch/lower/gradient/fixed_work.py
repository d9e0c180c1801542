"""A layer that takes a fixed number of iterations each way, as iMAML and equilibrium models do."""

import torch
from torch import Tensor

from maid_torch.lower.composite import Composite, composite
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.gradient.implicit import attached
from maid_torch.solvers.fixed_iteration import Descent, fixed_descent, fixed_solve
from maid_torch.solvers.rows import dot, every_row, norm, norm_or_one, ratio

_FIRST_MOVE = 0.01  # of ‖x‖, over which the curvature is measured
_GRADIENTS_PER_PRODUCT = 3  # The adjoint's error does not feed back, so it needs fewer.


def approximate(evaluator: Evaluator, x0: Tensor, iterations: int) -> Tensor:
    """Return where so many gradients lead, with the graph that a minimiser would have."""
    wanted, span = torch.is_grad_enabled(), slice(0, len(x0))
    with evaluator.phase("lower"):
        chunk, start = composite(evaluator, span, plain=True), evaluator.wide(x0, span)
        x, _, step_size = _descended(chunk, start, iterations)
        if not wanted:
            return x.view(x0.shape)
        with torch.enable_grad():
            recorded, residual = chunk.recorded(leaf := x.detach().requires_grad_())

            def solve(rhs: Tensor) -> Tensor:
                with evaluator.phase("adjoint"):
                    hessian, rows = recorded.hessian(x), every_row(x)
                    products = -(-iterations // _GRADIENTS_PER_PRODUCT)
                    return fixed_solve(
                        lambda v: hessian(v, rows), rhs, None, step_size, _same, products
                    )

            return attached(chunk, x, leaf, residual, solve, derivatives=1).view(x0.shape)


def _descended(chunk: Composite, x: Tensor, gradients: int) -> Descent:
    """The second gradient measures the first step's length, so that none need be given."""
    first = chunk.gradient(x)
    trial = ratio(_FIRST_MOVE * norm_or_one(x), norm(first))
    if gradients == 1:
        return Descent(x - trial * first, first, trial)
    fall = first - chunk.gradient(x - trial * first)
    secant = trial * ratio(dot(first, first), dot(fall, first))
    step_size = secant.where(secant > 0, trial)
    if gradients == 2:
        return Descent(x - step_size * first, first, step_size)
    known = [first]

    def gradient(x: Tensor) -> Tensor:
        return known.pop() if known else chunk.gradient(x)

    return fixed_descent(gradient, x, step_size, _same, gradients - 1)


def _same(v: Tensor) -> Tensor:
    return v
