"""Where a round's minibatches come from: the problem's samples, or a pool from its stream."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower import LowerLevel, Solution
from maid_torch.lower.solution import PausedMinibatches, PausedPool
from maid_torch.lower.spec import ProblemSpec
from maid_torch.lower.variables.samples import placed
from maid_torch.runtime.switches import put_rows
from maid_torch.solvers.rows import Array
from maid_torch.stochastic.batches import Batches, minibatch_indices
from maid_torch.stochastic.plan import SYNC_INTERVAL, Plan


class Sampling(ABC):
    """The samples of one round's minibatches. ``done`` always counts the minibatches before one.

    Attributes:
        spec: The problem, with those samples as its own.
        x: Their first warm starts.
        adjoint: Those of their adjoints, if there are any.
        cycle: One minibatch in so many is cold, if any is.
    """

    spec: ProblemSpec
    x: Tensor
    adjoint: Tensor | None
    cycle = 1

    def __init__(self, level: LowerLevel, solution: Solution, plan: Plan, size: int) -> None:
        self._solution, self._plan, self._size = solution, plan, size
        losses = level.spec.samples.ranks.exchange(solution.measures.losses.numpy())
        self._proof_losses = np.concatenate(losses)  # at the round's start, on all ranks

    @abstractmethod
    def indices(self, done: int, count: int) -> Array:
        """Return the next minibatches, each as a row of indices among all ranks' samples."""

    @abstractmethod
    def has_adjoints(self, done: int) -> bool:
        """Whether every sample of a minibatch has an adjoint to start from."""

    @abstractmethod
    def gain(self, losses: Tensor, done: int) -> Tensor:
        """Return how far the run has lowered the loss, given those of the latest minibatches."""

    @abstractmethod
    def gains(self, losses: Sequence[float]) -> Array:
        """Return the same for each minibatch of the round, given all their losses."""

    @abstractmethod
    def ceiling(self, losses: Sequence[float]) -> float:
        """Return the loss above which the minibatches of a round that goes well do not stay."""

    @abstractmethod
    def proof_work(self, gradients: int, work: float) -> float:
        """Return the least to keep for the proof, of the ``work`` that the round may do in all.

        The minibatches' solves now take so many ``gradients``.
        """

    def is_cold(self, done: int) -> bool:
        """Whether a minibatch's solve starts from the first guess, and so needs more iterations."""
        return False

    def refill(self, done: int, batches: Batches, set_parameters: Callable[[], None]) -> None:
        """Ready the samples up to the next synchronisation. Every rank must call this."""
        return

    def paused(self) -> PausedPool | None:
        return None


class FixedSet(Sampling):
    """Epochs over the samples on which the step is also proved.

    Samples differ by far more than a run gains, so each is compared with its own first loss.
    """

    def __init__(
        self,
        level: LowerLevel,
        solution: Solution,
        plan: Plan,
        size: int,
        paused: PausedMinibatches | None,
    ) -> None:
        super().__init__(level, solution, plan, size)
        self.spec = level.spec
        self.x, self.adjoint = solution.x, level.start.adjoint
        if paused and not paused.pool:
            self.x, self.adjoint = paused.x, paused.adjoint
        self._indices = minibatch_indices(self.spec.samples.total, size, plan.drawn)
        losses = self._proof_losses
        self._first_losses = losses + (solution.loss - losses.mean()) + plan.fall
        self._baselines: list[float] = []  # their mean, for each minibatch

    def indices(self, done: int, count: int) -> Array:
        return np.stack(self._drawn_until(done + count)[-count:])

    def _drawn_until(self, done: int) -> list[Array]:
        minibatches = list(islice(self._indices, done - len(self._baselines)))
        self._baselines += [self._first_losses[indices].mean() for indices in minibatches]
        return minibatches

    def has_adjoints(self, done: int) -> bool:
        return (self._plan.drawn + done) * self._size >= self.spec.samples.total

    def gain(self, losses: Tensor, done: int) -> Tensor:
        return fmean(self._baselines[done + 1 - len(losses) : done + 1]) - losses.mean()

    def gains(self, losses: Sequence[float]) -> Array:
        self._drawn_until(len(losses))  # A round that goes on has not drawn its earlier ones.
        gains: Array = np.subtract(self._baselines, losses)
        return gains

    def ceiling(self, losses: Sequence[float]) -> float:
        return self._solution.loss_upper

    def proof_work(self, gradients: int, work: float, factor: float = 6) -> float:
        """Lag that has over doubled the gradients shows a stiffer energy than was planned for."""
        return (
            factor
            * max(0, gradients - self._plan.gradients)
            * (gradients > 2 * self._plan.gradients)
        )


class Pool(Sampling):
    """Sixteen minibatches from the stream, taken in turn. Each is replaced after some ``visits``.

    A fresh sample has no warm start, and a solve that falls short asks for a stiffer energy. Paying
    for a cold solve in every minibatch would triple the time.

    Sample s of minibatch m is row ``16 s + m``, so the rows of a rank lie in a few strata, as those
    of a fixed set do. The loss that a sample had at the round's start is not known. So a gain
    counts only as far as the minibatches lie two standard errors below the proof's samples.
    """

    def __init__(
        self,
        level: LowerLevel,
        solution: Solution,
        plan: Plan,
        size: int,
        paused: PausedMinibatches | None,
        done: int,
        visits: int,
    ) -> None:
        super().__init__(level, solution, plan, size)
        spec, proof = level.spec, level.spec.samples
        assert spec.stream is not None
        self._stream, self.cycle, self._pass = spec.stream, visits, proof.work(proof.total)
        self._deviation = float(self._proof_losses.std()) or math.inf
        rows = proof.ranks.share(total := size * SYNC_INTERVAL)
        shape = torch.Size([count := rows.stop - rows.start, *proof.shape[1:]])
        data = tuple(item.new_zeros(count, *item.shape[1:]) for item in proof.data)
        samples = replace(proof, data=data, shape=shape, first=rows.start, total=total)
        self.spec = replace(spec, samples=samples, terms=spec.terms.for_count(count))
        self.x, self.adjoint = solution.x.new_zeros(shape), None
        self._began = self._filled = done
        if paused and (pool := paused.pool) and paused.x.shape == shape:
            self.x, self.adjoint = paused.x, paused.adjoint
            self._began, self._filled = pool.began, pool.filled
            for item, saved in zip(data, pool.data, strict=True):
                item.copy_(saved)
            if pool.position.samples != self._stream.position.samples:
                self._stream.seek(pool.position)

    def indices(self, done: int, count: int) -> Array:
        places = np.arange(done, done + count) % SYNC_INTERVAL
        return places[:, None] + SYNC_INTERVAL * np.arange(self._size)

    def is_cold(self, done: int) -> bool:
        return (
            done < self._began + SYNC_INTERVAL or sum(divmod(done, SYNC_INTERVAL)) % self.cycle == 0
        )

    def has_adjoints(self, done: int) -> bool:
        return not self.is_cold(done)

    def proof_work(
        self, gradients: int, work: float, factor: float = 8, share: float = 0.1, most: int = 300
    ) -> float:
        """The proof's samples have not followed θ, so theirs is a cold solve, and a finer one.

        With a small `mu` it can take far longer. A round that cannot be proved is lost, so a
        ``share`` of the work is kept in any case, up to the ``most`` passes over those samples.
        """
        return max(factor * gradients * self._pass, min(share * work, most * self._pass))

    def refill(self, done: int, batches: Batches, set_parameters: Callable[[], None]) -> None:
        if done < self._filled:
            return
        samples, end = self.spec.samples, (done // SYNC_INTERVAL + 1) * SYNC_INTERVAL
        cold = [k for k in range(done, end) if self.is_cold(k)]
        rows = np.concatenate([self.indices(k, 1)[0] for k in cold]) - samples.first
        ours = (rows >= 0) & (rows < samples.count)
        with samples.ranks.together():
            if count := len(rows) if self._stream.shared else int(ours.sum()):
                data = self._stream.take(count)
            if ours.any():
                if count > ours.sum():
                    kept = torch.from_numpy(np.flatnonzero(ours))
                    data = [item.index_select(0, placed(kept, item)) for item in data]
                set_parameters()  # The first guess may depend on them.
                x, index = self._stream.first_guess(*data), torch.from_numpy(rows[ours])
                stores = batches.x, batches.adjoint, *samples.data
                for store, new in zip(stores, (x, torch.zeros_like(x), *data), strict=True):
                    put_rows(store, placed(index, store), new.to(store))
        self._filled = end

    def gain(self, losses: Tensor, done: int) -> Tensor:
        error = self._deviation * math.sqrt(
            1 / len(self._proof_losses) + 1 / (len(losses) * self._size)
        )
        return (self._solution.loss - 2 * error - losses.mean()).clamp(min=0) + self._plan.fall

    def gains(self, losses: Sequence[float]) -> Array:
        return np.zeros(0)

    def ceiling(self, losses: Sequence[float]) -> float:
        """The proof's samples may be easier than the stream's, so its first losses count too."""
        return max([self._solution.loss_upper, *losses[:SYNC_INTERVAL]])

    def paused(self) -> PausedPool:
        return PausedPool(self.spec.samples.data, self._began, self._filled, self._stream.tell())
