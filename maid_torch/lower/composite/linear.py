"""Solving with the adjoint's operator, which for a smooth energy is the Hessian."""

import torch
from torch import Tensor

from maid_torch.lower.composite.base import Composite, Solved
from maid_torch.lower.composite.faults import CurvatureError
from maid_torch.lower.composite.preconditioning import on_demand
from maid_torch.lower.solution import Preconditioning
from maid_torch.solvers import SolveResult, SolveStatus, conjugate_gradient
from maid_torch.solvers.rows import Operator, dot, norm


def solve_adjoint(
    lower: Composite,
    x: Tensor,
    preconditioning: Preconditioning | None,
    rhs: Tensor,
    guess: Tensor | None,
    floor: float,
    tolerance: float,
    max_iterations: int,
) -> Solved:
    """Run conjugate gradients with the operator at ``x``. Raise at curvature below ``floor``."""
    if lower.has_multipliers:
        return lower.adjoint(x, rhs, guess, tolerance, max_iterations), preconditioning
    product, rhs = lower.operator(x), lower.restricted(x, rhs)
    guess = None if guess is None else lower.restricted(x, guess.to(x.dtype))

    def run(start: Tensor | None, preconditioner: Operator | None, limit: int) -> SolveResult:
        return conjugate_gradient(
            product,
            rhs,
            guess if start is None else start,
            mu=floor * lower.operator_is_hessian,
            tolerance=tolerance,
            preconditioner=lower.confined(x, preconditioner),
            max_iterations=limit,
        )

    result, preconditioning = on_demand.solve(
        run, lower, x, preconditioning, floor, max_iterations, moves=False
    )
    lower.check_curvature(x, result.suspect, floor)
    if result.status is SolveStatus.NON_FINITE:
        raise FloatingPointError(
            "The lower level's Hessian is not finite at its solution: `lower` must be twice "
            "differentiable in x. Smooth any square root, and give a kink as `nonsmooth`."
        )
    return result, preconditioning


def check_not_flat(lower: Composite, x: Tensor, rhs: Tensor, result: SolveResult) -> None:
    """Raise if a solve stopped at a flat direction, in which ``rhs`` is more than rounding."""
    spec = lower.evaluator.spec
    if result.suspect is not None and spec.mu is None and spec.convex:
        flat, rhs = result.suspect / norm(result.suspect), lower.restricted(x, rhs)
        part = (dot(flat, rhs.to(flat)).abs() / norm(rhs)).nan_to_num(0.0)
        if part.max() > torch.finfo(rhs.dtype).eps ** (1 / 3):
            lower.check_smooth(x)
            raise CurvatureError(0.0, 0.0, lower.sample(int(part.argmax())))
