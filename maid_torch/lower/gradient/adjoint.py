"""The adjoint solve, and the inexact hypergradient z."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.lower.composite import Composite, composite
from maid_torch.lower.composite.linear import check_not_flat, solve_adjoint
from maid_torch.lower.energy import differentiate
from maid_torch.lower.evaluation.chunk import Chunk, upper_chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import Preconditioning, Solution, WarmStart
from maid_torch.lower.spec import Hyperparameters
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
    evaluator: Evaluator,
    start: WarmStart,
    solution: Solution,
    parameters: Hyperparameters,
    delta: float,
) -> tuple[Hypergradient, WarmStart]:
    """Solve ``H q = ∇g`` to a residual of ``delta``, and return ``z = ∂g/∂θ − Jᵀq + ∇r``.

    The parameters must hold the values at which ``solution`` was found.
    """
    spec = evaluator.spec
    samples = evaluator.samples
    scale = solution.loss_gradient or 1.0
    aim = AdjointAim(solution.mu, delta, scale, spec.max_iterations)

    def sweep() -> tuple[list[Tensor | None], list[Tensor], WarmStart]:
        begun, terms, norms, adjoint = start.chunked(evaluator.chunk_size), [], [], None
        preconditioning = dict(begun.preconditioning)
        for span in evaluator.spans():
            chunks = composite(evaluator, span), upper_chunk(evaluator, span)
            x = evaluator.wide(solution.best, span)
            guess = None if start.adjoint is None else samples.take(start.adjoint, span)
            part, preconditioning[span.start] = chunk_part(
                *chunks, x, preconditioning.get(span.start), guess, aim
            )
            terms.append(parameters.gradient(part.scalar))
            adjoint = samples.put(adjoint, span, part.adjoint.x)
            norms.append(part.adjoint.residual)
        return terms, norms, replace(begun, adjoint=adjoint, preconditioning=preconditioning)

    with evaluator.phase("adjoint"):
        terms, norms, after = evaluator.within_memory(sweep)
        with torch.enable_grad():
            penalty = parameters.gradient(evaluator.constant(spec.penalty) / scale)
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
    assert after.adjoint is not None
    (reached,) = samples.ranks.max(residuals.max().item())
    return Hypergradient(z, reached, residuals, after.adjoint, scale), after


class AdjointAim(NamedTuple):
    """How finely to solve an adjoint."""

    mu: float
    delta: float  # its residual
    scale: float  # that ∇g is divided by
    max_iterations: int


class Part(NamedTuple):
    """A chunk's part in a hypergradient. All but the loss are divided by the scale."""

    scalar: Tensor  # Its gradient in θ is the sum of the samples' hypergradients.
    adjoint: SolveResult
    rhs: Tensor  # ∇g
    loss: Tensor  # the sum of g


def chunk_part(
    lower: Composite,
    upper: Chunk,
    x: Tensor,
    preconditioning: Preconditioning | None,
    guess: Tensor | None,
    aim: AdjointAim,
) -> tuple[Part, Preconditioning | None]:
    """Solve a chunk's adjoint at ``x``."""
    spec = lower.evaluator.spec
    limits = spec.floor(aim.mu), aim.delta / aim.scale, aim.max_iterations
    with torch.enable_grad():
        loss = upper.values(leaf := x.detach().requires_grad_()).sum()
        rhs = differentiate(loss, leaf, retain_graph=True) / aim.scale
    for dtype in lower.precisions(spec.samples.dtype):
        result, preconditioning = solve_adjoint(
            lower, x.to(dtype), preconditioning, rhs.to(dtype), guess, *limits
        )
        if result.status is SolveStatus.CONVERGED:
            break
        guess = result.x if result.suspect is None else None
    check_not_flat(lower, x, rhs, result)
    with torch.enable_grad():
        x = x.to(result.x.dtype)
        scalar = loss / aim.scale + lower.direct(x, rhs) - lower.mixed(x, result.x)
    return Part(scalar, result, rhs, loss.detach()), preconditioning
