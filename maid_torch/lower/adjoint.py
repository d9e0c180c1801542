"""The adjoint solve, and the inexact hypergradient z."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.lower.certificate import Certificate
from maid_torch.lower.checks import check_second_derivatives
from maid_torch.lower.chunk import Chunk
from maid_torch.lower.energy import differentiate
from maid_torch.lower.hyperparameters import Hyperparameters
from maid_torch.lower.levels import Levels
from maid_torch.lower.linear import solve_hessian
from maid_torch.solvers import SolveResult, SolveStatus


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

    def sweep() -> tuple[list[Tensor | None], list[Tensor], Tensor | None]:
        terms, norms, adjoint = [], [], None
        for span in samples.spans():
            chunks = levels.chunk(span), Chunk(levels.upper, samples, span)
            x = samples.take(solution.x, span).to(samples.widest)
            start = None if levels.adjoint is None else samples.take(levels.adjoint, span)
            limit = levels.max_iterations
            part = chunk_part(levels, *chunks, x, start, solution.mu, delta, scale, limit)
            terms.append(parameters.gradient(part.scalar))
            adjoint = samples.put(adjoint, span, part.adjoint.x)
            norms.append(part.adjoint.residual)
        return terms, norms, adjoint

    with samples.phase("adjoint"):
        if not levels.checked.issuperset(tensors := frozenset(map(id, parameters.tensors))):
            check_second_derivatives(levels, parameters)
            levels.checked = tensors
        terms, norms, adjoint = levels.within_memory(sweep)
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
    assert adjoint is not None
    levels.adjoint = adjoint
    (reached,) = samples.ranks.max(residuals.max().item())
    return Hypergradient(z, reached, residuals, levels.adjoint, scale)


class Part(NamedTuple):
    """A chunk's part in a hypergradient. All but the loss are divided by the scale."""

    scalar: Tensor  # Its gradient in θ is the sum of the samples' hypergradients.
    adjoint: SolveResult
    rhs: Tensor  # ∇g
    loss: Tensor  # the sum of g


def chunk_part(
    levels: Levels,
    lower: Chunk,
    upper: Chunk,
    x: Tensor,
    start: Tensor | None,
    mu: float,
    delta: float,
    scale: float,
    max_iterations: int,
) -> Part:
    """Solve a chunk's adjoint to a residual of ``delta``."""
    with torch.enable_grad():
        loss = upper.values(leaf := x.detach().requires_grad_()).sum()
        rhs = differentiate(loss, leaf, retain_graph=True) / scale
    # The problem's own precision comes first, then if need be that of x.
    for dtype in dict.fromkeys((levels.samples.dtype, x.dtype)):
        point, right = x.to(dtype), rhs.to(dtype)
        result = solve_hessian(
            lower,
            levels.paces,
            point,
            right,
            start,
            levels.floor(mu),
            delta / scale,
            max_iterations,
        )
        if result.status is SolveStatus.CONVERGED:
            break
        start = result.x
    with torch.enable_grad():
        scalar = loss / scale - lower.slope(x.to(result.x.dtype), result.x)
    return Part(scalar, result, rhs, loss.detach())
