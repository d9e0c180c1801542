"""Rough hypergradients of some of the samples. They prove nothing, and are cheap."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower.energy import differentiate, overrides, sample_norms
from maid_torch.lower.evaluation.chunk import upper_chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.evaluation.nonsmooth import lower_chunk
from maid_torch.lower.gradient.adjoint import AdjointAim, chunk_part
from maid_torch.lower.solution import Solution
from maid_torch.lower.solving.minimisation import descend
from maid_torch.lower.start import PausedMinibatches, WarmStart
from maid_torch.lower.variables.hyperparameters import Hyperparameters
from maid_torch.lower.variables.samples import placed
from maid_torch.runtime.switches import put_rows
from maid_torch.solvers.counted import counted_descent, counted_solve
from maid_torch.solvers.rows import Array, every_row, norm

# The size that a minibatch should have, and the least that it may. With fewer entries of x, the
# cost of launching its arithmetic takes over. The device has no say, so that all learn one model.
_ENTRIES = 2**15, 2**13
_SAMPLES = 4, 2
_ROUGH = 0.1  # the error of a solve, relative to the distance over which the loss changes
_ROUGH_ADJOINT = 0.25  # the residual of an adjoint, relative to its right-hand side


class Effort(NamedTuple):
    """The fixed counts of a minibatch's solves."""

    gradients: int
    warm: bool  # whether every sample has an adjoint to start from

    @property
    def products(self) -> int:
        """The adjoint needs fewer steps than x, since its error does not feed itself."""
        return self.gradients // 2

    @property
    def work(self) -> int:
        """For each sample, with preparing the Hessian and the mixed product."""
        return self.gradients + self.products + 2


class Estimate(NamedTuple):
    """The means over a minibatch, on the device of θ."""

    z: Tensor
    loss: Tensor  # with the penalty
    lag: Tensor  # ‖q‖‖r‖ after counted solves: how far off the loss may be, relative to its scale


class _Solved(NamedTuple):
    scalar: Tensor  # Its gradient in θ is the sum of the hypergradients, over the mean of ‖∇g‖.
    sums: Tensor  # of g, and of ‖q‖‖r‖ and log(scale) if counted, or else of ‖∇g‖, ‖x‖ and ‖q‖
    stores: tuple[Tensor, Tensor]  # x and the adjoint
    gradients: int  # of single samples, that x took


def batch_sizes(
    evaluator: Evaluator, start: WarmStart, solution: Solution, wanted: int | None
) -> list[int]:
    """Return the sizes that a minibatch can have, the most efficient first. There may be none."""
    samples = evaluator.samples
    sketched = any(each and each.sketch for each in start.preconditioning.values())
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

    With an :class:`Effort` the solves are counted, and nothing waits for the device. Without one,
    or with an ℓ₁ term, they go on to a rough tolerance.

    Counted solves take their first step's length from the minibatch before. A sample's own last
    one would be a pass old, and the energy can stiffen tenfold in that time.

    Attributes:
        preconditioned: Whether the solves have the energy's own preconditioner.
        length: The distance in x over which the loss changes, by the latest adaptive minibatch.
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
        self.preconditioned = overrides(evaluator.statement.lower, "preconditioner")
        self._start = solution
        self._mu, self._lipschitz = solution.mu, solution.upper_lipschitz
        self._aim(solution.loss, solution.loss_gradient, solution.size, 1 / solution.mu)
        x, self._scale = solution.x, torch.ones((), dtype=torch.float64, device=self.device)
        if paused is not None:
            x, adjoint, self._loss_gradient, self._tolerance, self._gradients, scale = paused
            self._scale = self._scale if scale is None else scale.to(self.device)
        self._x = x.to(samples.dtype, copy=True)
        self._adjoint = torch.zeros_like(self._x)
        if adjoint is not None:
            self._adjoint.copy_(adjoint)

    @property
    def device(self) -> torch.device:
        """Where θ is best kept. It needs float64, which MPS lacks."""
        device = self._evaluator.samples.device
        return torch.device("cpu") if device.type == "mps" else device

    @property
    def delta(self) -> float:
        """About the residual that the adjoints have."""
        return _ROUGH_ADJOINT * self._loss_gradient

    @property
    def scale(self) -> float:
        """About the size of the loss, even if that is shifted to be zero."""
        return self._loss_gradient * self.length or 1.0

    def losses(self) -> Array:
        """Return the loss at the start of each sample of all ranks, with the penalty."""
        shares = self._evaluator.samples.ranks.exchange(self._start.measures.losses.numpy())
        losses = np.concatenate(shares)
        return losses + (self._start.loss - losses.mean())

    def _aim(self, loss: float, loss_gradient: float, size: float, compliance: float) -> None:
        """Set the tolerances. ``compliance`` is ‖H⁻¹∇g‖/‖∇g‖: how far a residual moves the loss.

        The worst case, 1/μ, would make the solves far finer than a proposal needs.
        """
        self._loss_gradient = loss_gradient or 1.0
        length = max(
            abs(loss) / self._loss_gradient, self._loss_gradient / (self._lipschitz or math.inf)
        )
        self.length = min(length, size or math.inf)
        self._tolerance = _ROUGH * self.length / (compliance or math.inf)

    def estimate(
        self, indices: Tensor, parameters: Hyperparameters, effort: Effort | None = None
    ) -> Estimate:
        """Return the means over the samples with these indices among those of all ranks.

        After counted solves, it is for the caller to see whether they are finite.
        """
        evaluator, scale = self._evaluator, self._loss_gradient
        statement, samples = evaluator.statement, evaluator.samples
        effort, rows = effort if statement.smooth else None, indices
        if samples.count < samples.total:
            rows = indices - samples.first
            rows = rows[(rows >= 0) & (rows < samples.count)]

        def sweep() -> list[tuple[Tensor, _Solved, Tensor]]:
            results = []
            for part in rows.split(evaluator.chunk_size) if len(rows) else ():
                found = self._counted(part, effort) if effort else self._adaptive(part)
                z = parameters.gradient(found.scalar)
                z = torch.zeros_like(parameters.units) if z is None else z.mul_(scale)
                results.append((part, found, torch.cat([z, found.sums.to(z.device)])))
            return results

        size = len(parameters.units)
        with evaluator.phase("minibatch"):
            results, direct, penalty = evaluator.within_memory(sweep), None, None
            if statement.penalty is not None:
                with torch.enable_grad():
                    direct = parameters.gradient(penalty := evaluator.constant(statement.penalty))
        terms = [term for *_, term in results] or [
            parameters.units.new_zeros(size + (3 if effort else 4))
        ]
        means = samples.ranks.sum(sum(terms[1:], terms[0])) / len(indices)
        if effort:
            self._scale = means[-1].exp()
        else:
            loss, loss_gradient, length, adjoint = means[size:].tolist()
            if not means.isfinite().all():
                raise FloatingPointError("A minibatch is not finite.")
            self._aim(loss, loss_gradient, length, adjoint * scale / (loss_gradient or 1.0))
        for part, found, _ in results:  # Only now, so that one that is stopped leaves no trace.
            index = placed(part, self._x)
            for store, new in zip((self._x, self._adjoint), found.stores, strict=True):
                put_rows(store, index, new.to(store).view(len(new), *store.shape[1:]))
            self._gradients += found.gradients
        z, loss = means[:size], means[size]
        return Estimate(
            z if direct is None else z + direct,
            loss if penalty is None else loss + penalty.detach().to(loss),
            means[size + 1] / (self.length or math.inf) if effort else torch.zeros_like(loss),
        )

    def _counted(self, rows: Tensor, effort: Effort) -> _Solved:
        evaluator, samples = self._evaluator, self._evaluator.samples
        lower, upper = lower_chunk(evaluator, rows), upper_chunk(evaluator, rows)
        scale = self._scale.to(x := samples.take(self._x, rows))
        guess = samples.take(self._adjoint, rows) if effort.warm else None
        precondition = lower.preconditioner(x) or (lambda v: v / self._mu)
        x, r, scale = counted_descent(lower.gradient, x, scale, precondition, effort.gradients)
        with torch.enable_grad():
            loss = upper.values(leaf := x.detach().requires_grad_()).sum()
            rhs = differentiate(scaled := loss / self._loss_gradient, leaf, retain_graph=True)
        hessian, every = lower.hessian(x), every_row(x)
        q = counted_solve(
            lambda v: hessian(v, every), rhs, guess, scale, precondition, effort.products
        )
        with torch.enable_grad():
            scalar = scaled - lower.slope(x, q)
        sums = torch.stack([loss.detach(), (norm(q) * norm(r)).sum(), scale.log().sum()])
        return _Solved(scalar, sums, (x, q), effort.gradients * len(rows))

    def _adaptive(self, rows: Tensor) -> _Solved:
        evaluator = self._evaluator
        statement, samples = evaluator.statement, evaluator.samples
        mu = self._mu if statement.mu is None else evaluator.constant(statement.mu).item()
        if not 0 < mu < math.inf:
            raise FloatingPointError(f"`mu` is {mu}.")
        lower, upper = lower_chunk(evaluator, rows), upper_chunk(evaluator, rows)
        limit, before = statement.max_iterations, evaluator.evaluated
        x = samples.take(self._x, rows)
        x = descend(lower, x, None, mu, self._tolerance, limit, statement.solver)[0].x
        gradients = evaluator.evaluated - before
        aim = AdjointAim(mu, self.delta, self._loss_gradient, limit)
        part, _ = chunk_part(lower, upper, x, None, samples.take(self._adjoint, rows), aim)
        norms = sample_norms(torch.cat([part.rhs, x, part.adjoint.x])).view(3, -1).sum(1)
        norms[0] *= self._loss_gradient
        sums = torch.cat([norms.new_tensor([part.loss.item()]), norms])
        return _Solved(part.scalar, sums, (x, part.adjoint.x), gradients)

    def lower_work(self) -> float:
        """Return the work of all ranks' lower solves here, without that of the adjoints."""
        return self._evaluator.samples.ranks.count(self._gradients) / self.total

    def paused(self) -> PausedMinibatches:
        """Return what another solver needs to go on from here, until the next minibatch."""
        numbers = self._loss_gradient, self._tolerance, self._gradients
        return PausedMinibatches(self._x, self._adjoint, *numbers, self._scale)

    def handed_on(self, start: WarmStart) -> WarmStart:
        """Return ``start`` with the latest solutions here. No minibatch may follow."""
        start = replace(start, x=self._x, adjoint=self._adjoint, better=None, minibatches=None)
        return start.chunked(self._evaluator.chunk_size)
