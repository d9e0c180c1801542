"""Rough hypergradients of some of the samples. They prove nothing, and are cheap."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.lower.energy import sample_norms
from maid_torch.lower.evaluation.active_set import lower_chunk
from maid_torch.lower.evaluation.chunk import upper_chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.gradient.adjoint import AdjointAim, chunk_part
from maid_torch.lower.solution import Solution
from maid_torch.lower.solving.minimisation import descend
from maid_torch.lower.start import PausedMinibatches, WarmStart
from maid_torch.lower.variables.hyperparameters import Hyperparameters

# The size that a minibatch should have, and the least that it may. With fewer entries of x, the
# cost of launching its arithmetic takes over. The device has no say, so that all learn one model.
_ENTRIES = 2**15, 2**13
_SAMPLES = 4, 2
_ROUGH = 0.1  # the error of a solve, relative to the distance over which the loss changes
_ROUGH_ADJOINT = 0.25  # the residual of an adjoint, relative to its right-hand side


class Estimate(NamedTuple):
    """The means over a minibatch."""

    z: Tensor
    loss: float  # with the penalty
    delta: float  # the adjoint accuracy that was asked for


class _Solved(NamedTuple):
    rows: Tensor
    x: Tensor
    adjoint: Tensor
    gradients: int  # of single samples, that x took


def batch_sizes(
    evaluator: Evaluator, start: WarmStart, solution: Solution, wanted: int | None
) -> list[int]:
    """Return the sizes that a minibatch can have, the most efficient first. There may be none."""
    samples = evaluator.samples
    sketched = any(known and known.sketch for known in start.preconditioning.values())
    sketched = sketched and start.minibatches is None  # A round that has begun goes on.
    whole, slow = samples.ranks.max(not (evaluator.findings.separable and solution.ours), sketched)
    if whole or (slow and wanted is None):  # A minibatch gets no sketch.
        return []
    if wanted is not None:
        return [wanted] if wanted < samples.total else []
    most, least = (
        math.ceil(math.log2(max(count, size / samples.shape[1:].numel())))
        for count, size in zip(_SAMPLES, _ENTRIES, strict=True)
    )
    return [2**power for power in range(most, least - 1, -1)]


class Minibatches:
    """Solves for a few samples at a time, from warm starts of its own.

    Attributes:
        length: The distance in x over which the loss changes, by the latest minibatch.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        solution: Solution,
        adjoint: Tensor | None,
        paused: PausedMinibatches | None = None,
    ) -> None:
        self._evaluator, samples = evaluator, evaluator.samples
        self.total, self._gradients = samples.total, 0
        self._mu, self._lipschitz = solution.mu, solution.upper_lipschitz
        self._aim(solution.loss, solution.slope, solution.size, 1 / solution.mu)
        x = solution.x
        if paused is not None:
            x, adjoint, self._slope, self._tolerance, self._gradients = paused
        self._x = x.to(samples.dtype, copy=True)
        self._adjoint = torch.zeros_like(self._x)
        if adjoint is not None:
            self._adjoint.copy_(adjoint)

    def _aim(self, loss: float, slope: float, size: float, compliance: float) -> None:
        """Set the tolerances. ``compliance`` is ‖H⁻¹∇g‖/‖∇g‖: how far a residual moves the loss.

        The worst case, 1/μ, would make the solves far finer than a proposal needs.
        """
        self._slope = slope or 1.0
        length = max(abs(loss) / self._slope, self._slope / (self._lipschitz or math.inf))
        self.length = min(length, size or math.inf)
        self._tolerance = _ROUGH * self.length / (compliance or math.inf)

    def estimate(self, indices: Tensor, parameters: Hyperparameters) -> Estimate:
        """Return the means over the samples with these indices among those of all ranks."""
        evaluator = self._evaluator
        statement, samples = evaluator.statement, evaluator.samples
        rows = indices - samples.first
        rows = rows[(rows >= 0) & (rows < samples.count)]
        scale = self._slope

        def sweep() -> tuple[Tensor, Tensor, list[_Solved]]:
            z, sums, solved = torch.zeros_like(parameters.units), parameters.units.new_zeros(4), []
            for part in rows.split(evaluator.chunk_size) if len(rows) else ():
                total, numbers, found = self._solve(part, mu)
                solved.append(found)
                z += 0.0 if (term := parameters.gradient(total)) is None else term
                sums += numbers
            return z, sums, solved

        with evaluator.phase("minibatch"):
            mu = self._mu if statement.mu is None else evaluator.constant(statement.mu).item()
            if not 0 < mu < math.inf:
                raise FloatingPointError(f"`mu` is {mu}.")
            z, sums, solved = evaluator.within_memory(sweep)
            with torch.enable_grad():
                penalty = evaluator.constant(statement.penalty)
                direct = parameters.gradient(penalty)
        means = samples.ranks.sum(torch.cat([scale * z, sums])) / len(indices)
        if not means.isfinite().all():
            raise FloatingPointError("A minibatch is not finite.")
        for found in solved:  # Only now, so that a minibatch that is stopped leaves no trace.
            for store, new in ((self._x, found.x), (self._adjoint, found.adjoint)):
                store[found.rows] = new.to(store.device).view(len(new), *store.shape[1:])
            self._gradients += found.gradients
        loss, slope, size, adjoint = means[-4:].tolist()
        self._aim(loss, slope, size, adjoint * scale / (slope or 1.0))
        z = means[:-4] if direct is None else means[:-4] + direct
        return Estimate(z, loss + penalty.item(), _ROUGH_ADJOINT * scale)

    def _solve(self, rows: Tensor, mu: float) -> tuple[Tensor, Tensor, _Solved]:
        """Return the scalar to differentiate, the sums of g, ‖∇g‖, ‖x‖ and ‖q‖, and x and q."""
        evaluator = self._evaluator
        statement, samples = evaluator.statement, evaluator.samples
        lower, upper = lower_chunk(evaluator, rows), upper_chunk(evaluator, rows)
        limit, before = statement.max_iterations, evaluator.evaluated
        x = samples.take(self._x, rows)
        x = descend(lower, x, None, mu, self._tolerance, limit, statement.solver)[0].x
        gradients = evaluator.evaluated - before
        aim = AdjointAim(mu, _ROUGH_ADJOINT * self._slope, self._slope, limit)
        part, _ = chunk_part(lower, upper, x, None, samples.take(self._adjoint, rows), aim)
        norms = sample_norms(torch.cat([part.rhs, x, part.adjoint.x])).view(3, -1).sum(1)
        norms[0] *= self._slope
        sums = torch.cat([norms.new_tensor([part.loss.item()]), norms])
        return part.scalar, sums, _Solved(rows, x, part.adjoint.x, gradients)

    def lower_work(self) -> float:
        """Return the work of all ranks' lower solves here, without that of the adjoints."""
        return self._evaluator.samples.ranks.count(self._gradients) / self.total

    def paused(self) -> PausedMinibatches:
        """Return what another solver needs to go on from here, until the next minibatch."""
        numbers = self._slope, self._tolerance, self._gradients
        return PausedMinibatches(self._x, self._adjoint, *numbers)

    def handed_on(self, start: WarmStart) -> WarmStart:
        """Return ``start`` with the latest solutions here. No minibatch may follow."""
        start = replace(start, x=self._x, adjoint=self._adjoint, better=None, minibatches=None)
        return start.chunked(self._evaluator.chunk_size)
