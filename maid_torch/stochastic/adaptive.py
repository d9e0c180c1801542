"""A minibatch whose solves go on to a loose tolerance, as those with a nonsmooth term must."""

import math

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower.composite import composite
from maid_torch.lower.energy import sample_norms
from maid_torch.lower.evaluation.chunk import upper_chunk
from maid_torch.lower.gradient.adjoint import AdjointAim, chunk_part
from maid_torch.lower.variables.samples import placed
from maid_torch.runtime.switches import put_rows
from maid_torch.solvers.rows import Array
from maid_torch.stochastic.estimate import Estimator, Scales


def estimate_adaptively(estimator: Estimator, indices: Array) -> None:
    """Write the outputs of ``estimator.estimate``, with the means over all ranks.

    ``indices`` are those of the next staged minibatch, and the parameters must be set. This waits
    for the device, charges its own work, and renews the estimator's scales.
    """
    evaluator, batches, scales = estimator.evaluator, estimator.batches, estimator.scales
    rows, real = batches.own_rows(indices)
    slots = torch.from_numpy(np.flatnonzero(real))

    def sweep() -> list[tuple[Tensor, int]]:
        chunks = slots.split(evaluator.chunk_size) if len(slots) else ()
        return [_chunk_sums(estimator, part, torch.from_numpy(rows)[part]) for part in chunks]

    with evaluator.phase("minibatch"):
        batches.select()
        results = evaluator.within_memory(sweep)
        estimator.means.zero_()
        estimator.add_penalty()
    total = sum((sums for sums, _ in results), estimator.z.new_zeros(len(estimator.z) + 4))
    means = evaluator.samples.ranks.sum(total) / len(indices)
    if not means.isfinite().all():
        raise FloatingPointError("A minibatch is not finite.")
    estimator.z.add_(means[:-4])
    estimator.loss.add_(means[-4])
    loss, loss_gradient, size, adjoint = means[-4:].tolist()
    compliance = adjoint * scales.loss_gradient / (loss_gradient or 1.0)
    lipschitz = estimator.solution.upper_lipschitz
    estimator.scales = Scales.of(loss, loss_gradient, size, compliance, lipschitz)
    estimator.gradients += sum(gradients for _, gradients in results)


def _chunk_sums(estimator: Estimator, slots: Tensor, rows: Tensor) -> tuple[Tensor, int]:
    """Return the sums of z, g, ‖∇g‖, ‖x‖ and ‖q‖, and how many samples' gradients x took."""
    evaluator, batches, scales = estimator.evaluator, estimator.batches, estimator.scales
    spec = evaluator.spec
    mu = estimator.solution.mu if spec.mu is None else evaluator.constant(spec.mu).item()
    if not 0 < mu < math.inf:
        raise FloatingPointError(f"`mu` is {mu}.")
    lower, upper = composite(evaluator, rows), upper_chunk(evaluator, rows)
    limit, before = spec.max_iterations, evaluator.evaluated
    x, guess = batches.warm_starts(slots := placed(slots, batches.solved))
    x = lower.descend(x, None, mu, scales.tolerance)[0].x
    gradients = evaluator.evaluated - before
    aim = AdjointAim(mu, scales.delta, scales.loss_gradient, limit)
    part, _ = chunk_part(lower, upper, x, None, guess, aim)
    for solved, new in zip(batches.solved, (x, part.adjoint.x), strict=True):
        put_rows(solved, slots, new.to(solved))
    norms = sample_norms(torch.cat([part.rhs, x, part.adjoint.x])).view(3, -1).sum(1)
    norms[0] *= scales.loss_gradient
    z = estimator.hypergradient(part.scalar)
    sums = torch.cat([norms.new_tensor([part.loss.item()]), norms])
    return torch.cat([z, placed(sums, z)]), gradients
