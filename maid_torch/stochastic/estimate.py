"""The first half of a minibatch: its solves, and the stochastic hypergradient."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.lower import LowerLevel, Solution
from maid_torch.lower.energy import differentiate, overrides
from maid_torch.lower.evaluation.chunk import Chunk, upper_chunk
from maid_torch.lower.solution import PausedMinibatches
from maid_torch.lower.spec import Hyperparameters
from maid_torch.runtime.prepared import steady
from maid_torch.solvers.fixed_iteration import fixed_accelerated, fixed_descent, fixed_solve
from maid_torch.solvers.rows import Array, Operator, every_row, norm
from maid_torch.stochastic.batches import Batches
from maid_torch.stochastic.sampling import Sampling


class Iterations(NamedTuple):
    """The fixed iteration counts of a minibatch. Each value has a graph of its own."""

    gradients: int  # in the lower solve
    warm: bool  # whether every sample has an adjoint to start from
    entry: int = 0  # the gradients of a solve before that one, for samples with no warm start

    @property
    def products(self) -> int:
        """The adjoint's Hessian-vector products: fewer, as its error does not feed back."""
        return self.gradients // 2

    @property
    def work(self) -> int:
        """For each sample, with preparing the Hessian and the mixed product."""
        return self.entry + self.gradients + self.products + 2


class Scales(NamedTuple):
    """The sizes that make a minibatch's numbers free of the problem's units."""

    loss_gradient: float  # the mean of ‖∇g‖
    length: float  # the distance in x over which the loss changes
    tolerance: float  # for the residual of an adaptive solve

    @classmethod
    def of(
        cls,
        loss: float,
        loss_gradient: float,
        size: float,
        compliance: float,
        lipschitz: float,
        error: float = 0.1,
    ) -> "Scales":
        """``size`` is ‖x‖, and ``compliance`` is ‖H⁻¹∇g‖/‖∇g‖: how far a residual moves the loss.

        The worst case, 1/μ, would make the solves far finer than a proposal needs. An adaptive
        solve may leave this ``error``, relative to the length.
        """
        loss_gradient = loss_gradient or 1.0
        length = max(abs(loss) / loss_gradient, loss_gradient / (lipschitz or math.inf))
        length = min(length, size or math.inf)
        return cls(loss_gradient, length, error * length / (compliance or math.inf))

    @property
    def delta(self) -> float:
        """The adjoints' residual. A proposal needs z only to about a quarter."""
        return 0.25 * self.loss_gradient

    @property
    def loss(self) -> float:
        """About the size of the loss, even if that is shifted to be zero."""
        return self.loss_gradient * self.length or 1.0


class Estimator:
    """Estimates the hypergradient on minibatches of ``size`` samples, from warm starts of its own.

    They are the problem's, unless a round gives its ``sampling``.

    Attributes:
        means: The output, as one vector for one all-reduce. The next three are views of it.
        z: The hypergradient.
        loss: The minibatch's loss, with the penalty.
        lag: ‖q‖‖r‖ for the adjoint q and the residual r, which is how far off that loss may be,
            over the loss's scale.
        gradients: How many of single samples the adaptive solves of this rank have taken.
    """

    def __init__(
        self,
        level: LowerLevel,
        solution: Solution,
        parameters: Hyperparameters,
        size: int,
        capacity: int = 1,
        sampling: Sampling | None = None,
        paused: PausedMinibatches | None = None,
    ) -> None:
        self.evaluator = level.evaluator(spec=sampling.spec if sampling else None)
        self.parameters, self.solution, self._sampling = parameters, solution, sampling
        sizes = solution.loss, solution.loss_gradient, solution.size, 1 / solution.mu
        self.scales, self.gradients = Scales.of(*sizes, solution.upper_lipschitz), 0
        self.means = parameters.units.new_zeros(len(parameters.units) + 3)
        self.z, (self.loss, self.lag, self._log_step) = self.means[:-3], self.means[-3:]
        # A solve's first step size comes from the minibatch before. A sample's own last one would
        # be an epoch old, and the energy can stiffen tenfold in that time.
        self._step_size = self.means.new_ones(())
        x, adjoint = (
            (sampling.x, sampling.adjoint) if sampling else (solution.x, level.start.adjoint)
        )
        if paused:
            self.gradients = paused.gradients
            self.scales = Scales(paused.loss_gradient, self.scales.length, paused.tolerance)
            if paused.step_size is not None:
                self._step_size.copy_(paused.step_size, non_blocking=not self.means.is_cpu)
        self.batches = Batches(self.evaluator.samples, size, x, adjoint, capacity)

    def estimate(self, theta: Tensor, iterations: Iterations) -> None:
        """Write this rank's share of ``means``, and ``batches.solved``, for the next minibatch.

        For each of its B samples, with the energy h, the loss g and the penalty r:

            x ≈ argmin h(x, θ)     by nonlinear conjugate gradients, from the last x
            q ≈ (∇²h)⁻¹ ∇g         by conjugate gradients, from the last q
            z = 1/B Σ ∂/∂θ (g − ⟨∇h, q⟩) + ∇r

        No shape and no branch depends on a value, and nothing waits for the device. Apart from
        setting the parameters to ``theta`` it writes only its outputs, so it may be run again. It
        makes no collective call, and leaves it to the caller to charge the work.
        """
        batches, spec = self.batches, self.evaluator.spec
        evaluator = self.evaluator.prepaid(batches.current)
        # A store of its own, so that nothing which is cached here outlives the minibatch.
        with evaluator.environment(), steady():
            self.parameters.write(theta)
            batches.select()
            sums = [
                self._chunk_sums(
                    Chunk(spec.lower, evaluator, span),
                    upper_chunk(evaluator, span),
                    iterations,
                )
                for span in evaluator.spans()
            ]
            torch.div(sum(sums[1:], sums[0]), batches.size, out=self.means)
            self.lag.div_(self.scales.length or math.inf)
            if evaluator.samples.ranks.rank == 0:
                self.add_penalty()

    def _chunk_sums(self, lower: Chunk, upper: Chunk, iterations: Iterations) -> Tensor:
        """Solve for one chunk of the minibatch, and return its sums in the layout of ``means``."""
        batches, span, mu = self.batches, lower.span, self.solution.mu
        assert isinstance(span, slice)
        start, guess = batches.warm_starts(span)
        real = batches.real(span)[:, None] if batches.padded else None

        def masked(rows: Tensor, padding: Tensor | float = 0.0) -> Tensor:
            return rows if real is None else torch.where(real, rows, padding)  # 0 × NaN is NaN.

        def preconditioner(x: Tensor) -> Operator:
            return lower.preconditioner(x) or (lambda v: v / mu)

        x, first = start, self._step_size.to(start)
        if iterations.entry:
            x = fixed_accelerated(lower.gradient, x, first, preconditioner(x), iterations.entry)
        x, residual, step_sizes = fixed_descent(
            lower.gradient, x, first, precondition := preconditioner(x), iterations.gradients
        )
        x = masked(x, start)
        with torch.enable_grad():
            loss = masked(upper.values(leaf := x.detach().requires_grad_())[:, None]).sum()
            rhs = differentiate(scaled := loss / self.scales.loss_gradient, leaf, retain_graph=True)
        hessian, rows = lower.hessian(x), every_row(x)
        q = fixed_solve(
            lambda v: hessian(v, rows),
            rhs,
            guess if iterations.warm else None,
            step_sizes,
            precondition,
            iterations.products,
        )
        with torch.enable_grad():
            z = self.hypergradient(scaled - lower.slope(x, q := masked(q)))
        batches.solved[0, span], batches.solved[1, span] = x, q
        lag, log_steps = masked(norm(q) * norm(residual)).sum(), masked(step_sizes.log()).sum()
        return torch.cat([z, torch.stack([loss.detach(), lag, log_steps]).to(z.device)])

    def hypergradient(self, scalar: Tensor) -> Tensor:
        """Differentiate in θ a scalar that was divided by the mean of ‖∇g‖, and undo that."""
        z = self.parameters.gradient(scalar)
        return torch.zeros_like(self.z) if z is None else z.mul_(self.scales.loss_gradient)

    def add_penalty(self) -> None:
        if (function := self.evaluator.spec.penalty) is not None:
            with torch.enable_grad():
                gradient = self.parameters.gradient(penalty := self.evaluator.constant(function))
            self.loss.add_(penalty.detach().to(self.loss))
            if gradient is not None:
                self.z.add_(gradient)

    def advance(self) -> None:
        """Let the minibatch's results be the starts of those that follow."""
        self.batches.advance()
        torch.exp(self._log_step, out=self._step_size)

    @contextmanager
    def single(self, indices: Array) -> Iterator[None]:
        """Stage one minibatch outside a round, and keep what this block solves as warm starts."""
        self.batches.stage(indices[None])
        yield
        self.advance()
        self.batches.commit(self.batches.fetch(wait=True))

    @property
    def preconditioned(self) -> bool:
        """Whether the solves have the energy's own preconditioner."""
        return overrides(self.evaluator.spec.lower, "preconditioner")

    @property
    def outputs(self) -> list[Tensor]:
        """What :meth:`estimate` writes, but for the lag and the step size.

        Those two follow from the rest. Where the solves are exact they are only rounding errors,
        which two runs need not share.
        """
        return [self.z, self.loss, *self.batches.solved]

    @property
    def state(self) -> list[Tensor]:
        """What :meth:`advance` writes."""
        return [self._step_size, *self.batches.state]

    def paused(self) -> PausedMinibatches:
        """Return what another estimator needs to go on, until the batches next commit."""
        return PausedMinibatches(
            self.batches.x,
            self.batches.adjoint,
            self.scales.loss_gradient,
            self.scales.tolerance,
            self.gradients,
            self._step_size.clone(),
            self._sampling.paused() if self._sampling else None,
        )
