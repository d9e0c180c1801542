"""The adjoint solve, and the inexact hypergradient z."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from maid_torch.lower.certificate import Certificate
from maid_torch.lower.chunk import Chunk, take
from maid_torch.lower.energy import differentiate
from maid_torch.lower.levels import Levels
from maid_torch.runtime.precision import to_host
from maid_torch.solvers import SolveResult, SolveStatus, conjugate_gradient


class Hyperparameters(Protocol):
    """What the lower level needs of θ: to differentiate in it. Vectors are float64, on the CPU."""

    size: int

    def gradient(self, scalar: Tensor) -> Tensor | None:
        """Differentiate ``scalar``. Return ``None`` if it depends on no parameter."""

    def derivative(self, scalar: Tensor, direction: Tensor) -> Tensor:
        """Return the derivative of ``scalar`` along ``direction``, itself differentiable."""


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
    terms, results = [], []
    with samples.phase("adjoint"):
        for span in samples.spans():
            lower, upper = Chunk(levels.lower, samples, span), Chunk(levels.upper, samples, span)
            x = take(solution.x, span).to(samples.widest)
            with torch.enable_grad():
                loss = upper.values(leaf := x.detach().requires_grad_()).sum()
                rhs = differentiate(loss, leaf, retain_graph=True) / scale
            start = None if levels.adjoint is None else take(levels.adjoint, span)
            result = _adjoint(levels, lower, x, rhs, start, solution.mu, delta / scale)
            with torch.enable_grad():
                mixed = lower.slope(x.to(result.x.dtype), result.x)
                terms.append(parameters.gradient(loss / scale - mixed))
            results.append(result)
        with torch.enable_grad():
            penalty = parameters.gradient(levels.evaluate(levels.penalty) / scale)
        if penalty is None and all(term is None for term in terms):
            raise ValueError(
                "No parameter reaches the loss: neither the gradient of `lower`, nor `upper`, nor "
                "`penalty` depends on the optimizer's parameters. Compute with them inside those "
                "functions, and do not detach them."
            )

    z = sum(
        (term for term in terms if term is not None),
        torch.zeros(parameters.size, dtype=torch.float64, device="cpu"),
    )
    z = scale * (samples.ranks.sum(z) / samples.total + (0.0 if penalty is None else penalty))
    residuals = scale * torch.cat([to_host(result.residual) for result in results])
    if not z.isfinite().all():
        raise FloatingPointError(
            "The hypergradient is not finite, although the loss is. `lower` must be twice "
            "differentiable, and all functions differentiable in the parameters."
        )
    levels.adjoint = torch.cat([result.x for result in results]).view(samples.shape)
    (reached,) = samples.ranks.max(residuals.max().item())
    return Hypergradient(z, reached, residuals, levels.adjoint, scale)


def _adjoint(
    levels: Levels,
    chunk: Chunk,
    x: Tensor,
    rhs: Tensor,
    start: Tensor | None,
    mu: float,
    tolerance: float,
) -> SolveResult:
    """Run conjugate gradients in the problem's own precision, then if need be in the widest."""
    for dtype in dict.fromkeys((levels.samples.dtype, levels.samples.widest)):
        point = x.to(dtype)
        result = conjugate_gradient(
            chunk.hessian(point),
            rhs.to(dtype),
            None if start is None else start.to(dtype),
            mu=mu,
            tolerance=tolerance,
            preconditioner=chunk.preconditioner(point),
            max_iterations=levels.max_iterations,
        )
        chunk.check_curvature(point, result.suspect, mu)
        if result.status is SolveStatus.NON_FINITE:
            raise FloatingPointError(
                "The lower level's Hessian is not finite at its solution: `lower` must be twice "
                "differentiable in x. Smooth any square root or absolute value."
            )
        if result.status is SolveStatus.CONVERGED:
            break
        start = result.x
    return result
