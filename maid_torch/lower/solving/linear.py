"""Solving with the lower level's Hessian."""

import torch
from torch import Tensor

from maid_torch.lower.evaluation.chunk import Chunk, CurvatureError
from maid_torch.lower.solving.preconditioning import Solved, preconditioned
from maid_torch.lower.start import Preconditioning
from maid_torch.solvers import SolveResult, SolveStatus, conjugate_gradient
from maid_torch.solvers.rows import Operator, dot, norm

KINKED = (
    "`lower` is not smooth: its gradient jumps. Give a norm of x or a constraint as `nonsmooth`, "
    "for which `l1` and `x_bounds` are short. Smooth any other `abs`, `max` or `relu`."
)


def solve_hessian(
    chunk: Chunk,
    x: Tensor,
    preconditioning: Preconditioning | None,
    rhs: Tensor,
    guess: Tensor | None,
    floor: float,
    tolerance: float,
    max_iterations: int,
) -> Solved:
    """Run conjugate gradients with the Hessian at ``x``. Raise at curvature below ``floor``."""
    product, rhs = chunk.hessian(x), chunk.restricted(x, rhs)
    guess = None if guess is None else chunk.restricted(x, guess.to(x.dtype))

    def run(start: Tensor | None, preconditioner: Operator | None, limit: int) -> SolveResult:
        return conjugate_gradient(
            product,
            rhs,
            guess if start is None else start,
            mu=floor * chunk.preconditions,  # Else the system is not the Hessian.
            tolerance=tolerance,
            preconditioner=chunk.confined(x, preconditioner),
            max_iterations=limit,
        )

    result, preconditioning = preconditioned(
        run, chunk, x, preconditioning, floor, max_iterations, moves=False
    )
    chunk.check_curvature(x, result.suspect, floor)
    if result.status is SolveStatus.NON_FINITE:
        raise FloatingPointError(
            "The lower level's Hessian is not finite at its solution: `lower` must be twice "
            "differentiable in x. Smooth any square root, and give a kink as `nonsmooth`."
        )
    return result, preconditioning


def check_not_flat(chunk: Chunk, x: Tensor, rhs: Tensor, result: SolveResult) -> None:
    """Raise if a solve stopped at a flat direction, in which ``rhs`` is more than rounding."""
    statement = chunk.evaluator.statement
    if result.suspect is not None and statement.mu is None and statement.convex:
        flat, rhs = result.suspect / norm(result.suspect), chunk.restricted(x, rhs)
        part = (dot(flat, rhs.to(flat)).abs() / norm(rhs)).nan_to_num(0.0)
        if part.max() > torch.finfo(rhs.dtype).eps ** (1 / 3):
            if chunk.kinked(x.to(chunk.evaluator.findings.widest)):
                raise ValueError(KINKED)
            raise CurvatureError(0.0, 0.0, chunk.sample(int(part.argmax())))
