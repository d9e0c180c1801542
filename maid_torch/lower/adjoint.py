"""The adjoint solve, and the inexact hypergradient z."""

from dataclasses import dataclass

import torch
from torch import Tensor

from maid_torch.lower.certificate import Certificate
from maid_torch.lower.checks import check_second_derivatives
from maid_torch.lower.chunk import Chunk
from maid_torch.lower.energy import differentiate
from maid_torch.lower.hyperparameters import Hyperparameters
from maid_torch.lower.levels import Levels
from maid_torch.lower.pacing import paced
from maid_torch.solvers import SolveResult, SolveStatus, conjugate_gradient
from maid_torch.solvers.rows import Operator


@dataclass(frozen=True, eq=False)
class Hypergradient:
    """An inexact hypergradient.

    Attributes:
        z: The hypergradient, as :class:`Hyperparameters` lays it out.
        delta: The largest residual of any sample's adjoint.
        residuals: This rank's residuals.
        adjoint: The adjoint q, divided by ``scale``.
        scale: The mean of ‖∇g‖. Dividing by it keeps a loss of any size within float32's range.
    """

    z: Tensor
    delta: float
    residuals: Tensor
    adjoint: Tensor
    scale: float


def hypergradient(
    solution: Certificate, parameters: Hyperparameters, delta: float
) -> Hypergradient:
    """Solve ``H q = ∇g`` to a residual of ``delta``, and return ``z = ∂g/∂θ − Jᵀq + ∇r``.

    The parameters must hold the values at which ``solution`` was found.
    """
    levels, samples = solution.levels, solution.levels.samples
    scale = solution.slope or 1.0
    terms, adjoints, norms = [], [], []
    with samples.phase("adjoint"):
        if not levels.checked.issuperset(tensors := frozenset(map(id, parameters.tensors))):
            check_second_derivatives(levels, parameters)
            levels.checked = tensors
        for span in samples.spans():
            chunks = Chunk(levels.lower, samples, span), Chunk(levels.upper, samples, span)
            x = samples.take(solution.x, span).to(samples.widest)
            start = None if levels.adjoint is None else samples.take(levels.adjoint, span)
            total, result = summed_loss(levels, *chunks, x, start, solution.mu, delta, scale)
            terms.append(parameters.gradient(total))
            adjoints.append(result.x.to(samples.home))
            norms.append(result.residual)
        with torch.enable_grad():
            penalty = parameters.gradient(levels.evaluate(levels.penalty) / scale)
        if penalty is None and all(term is None for term in terms):
            raise ValueError(
                "No parameter reaches the loss: neither the gradient of `lower`, nor `upper`, nor "
                "`penalty` depends on the optimizer's parameters. Compute with them inside those "
                "functions, and do not detach them."
            )

    z = sum((term for term in terms if term is not None), torch.zeros_like(parameters.units))
    z = scale * (samples.ranks.sum(z) / samples.total + (0.0 if penalty is None else penalty))
    residuals = scale * torch.cat(norms)
    if not z.isfinite().all():
        raise FloatingPointError(
            "The hypergradient is not finite, although the loss is. `lower` must be twice "
            "differentiable, and all functions differentiable in the parameters."
        )
    levels.adjoint = torch.cat(adjoints).view(samples.shape)
    (reached,) = samples.ranks.max(residuals.max().item())
    return Hypergradient(z, reached, residuals, levels.adjoint, scale)


def summed_loss(
    levels: Levels,
    lower: Chunk,
    upper: Chunk,
    x: Tensor,
    start: Tensor | None,
    mu: float,
    delta: float,
    scale: float,
) -> tuple[Tensor, SolveResult]:
    """Return a scalar whose gradient in θ is a chunk's part of z/``scale``, and the adjoint."""
    with torch.enable_grad():
        loss = upper.values(leaf := x.detach().requires_grad_()).sum()
        rhs = differentiate(loss, leaf, retain_graph=True) / scale
    # The problem's own precision comes first, then if need be that of x.
    for dtype in dict.fromkeys((levels.samples.dtype, x.dtype)):
        result = solve_adjoint(levels, lower, x.to(dtype), rhs.to(dtype), start, mu, delta / scale)
        if result.status is SolveStatus.CONVERGED:
            break
        start = result.x
    with torch.enable_grad():
        return loss / scale - lower.slope(x.to(result.x.dtype), result.x), result


def solve_adjoint(
    levels: Levels,
    chunk: Chunk,
    x: Tensor,
    rhs: Tensor,
    guess: Tensor | None,
    mu: float,
    tolerance: float,
) -> SolveResult:
    """Run conjugate gradients with the Hessian at ``x``."""
    product, guess = chunk.hessian(x), None if guess is None else guess.to(x.dtype)

    def run(start: Tensor | None, preconditioner: Operator | None, limit: int) -> SolveResult:
        return conjugate_gradient(
            product,
            rhs,
            guess if start is None else start,
            mu=mu,
            tolerance=tolerance,
            preconditioner=preconditioner,
            max_iterations=limit,
        )

    result = paced(run, chunk, levels.paces, x, mu, levels.max_iterations, moves=False)
    chunk.check_curvature(x, result.suspect, mu)
    if result.status is SolveStatus.NON_FINITE:
        raise FloatingPointError(
            "The lower level's Hessian is not finite at its solution: `lower` must be twice "
            "differentiable in x. Smooth any square root or absolute value."
        )
    return result
