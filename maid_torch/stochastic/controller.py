"""The host's part of a round: all that is decided from values, once in up to 16 minibatches."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial, reduce
from operator import add
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower import LowerLevel
from maid_torch.lower.solution import PausedMinibatches
from maid_torch.runtime import prepared, work
from maid_torch.solvers.rows import Array
from maid_torch.stochastic.adaptive import estimate_adaptively
from maid_torch.stochastic.estimate import Estimator, Iterations
from maid_torch.stochastic.plan import SYNC_INTERVAL, Plan
from maid_torch.stochastic.runner import Runner, graph_use
from maid_torch.stochastic.sampling import Sampling
from maid_torch.stochastic.schedule import Schedule, diverged
from maid_torch.stochastic.update import Trajectory, Update

Save = Callable[[Trajectory, PausedMinibatches], None]
"""Keeps a snapshot, from which a round that is stopped can go on."""

PREVIEWS = 4
"""How often a round shows what it would propose, if it is asked to."""


class Proposal(NamedTuple):
    """Where a round's minibatches led. Its tensors are on the host."""

    theta: Tensor  # the Polyak average
    z: Tensor  # the mean over the same minibatches
    loss: float  # likewise
    drift: float  # the net length of their path over its whole length


class Controller:
    """Takes a round from ``trajectory`` to its end.

    In each *turn* it stages some minibatches and launches them without waiting. It then
    synchronises, to read their losses and lags, takes a snapshot, and decides on the next: how many
    iterations their solves get, how long the round is to be, and whether it has diverged. Decisions
    fall on fixed step counts, so a round that is stopped and resumed takes the same steps.

    Attributes:
        trajectory: The latest snapshot.
    """

    def __init__(
        self,
        level: LowerLevel,
        estimator: Estimator,
        sampling: Sampling,
        schedule: Schedule,
        plan: Plan,
        trajectory: Trajectory,
        bounds: tuple[Tensor, Tensor],
    ) -> None:
        self._level, self._estimator, self._plan = level, estimator, plan
        self._schedule, self._sampling = schedule, sampling
        self.trajectory, self._batches = trajectory, estimator.batches
        self._update = Update(estimator.parameters, trajectory, bounds, schedule.optimizer)
        self._advanced = [*self._update.state, *estimator.state]
        self._ranks = self._batches.samples.ranks
        self._capacity = -int(self._ranks.max(-self._batches.capacity)[0])
        self._outgoing: dict[int, int] = {}  # the count that one minibatch keeps, after a change
        self._part = max(0, trajectory.done - 1) * (PREVIEWS + 1) // (trajectory.length or 1)
        self._began = time.monotonic(), level.meter.spent

    def run(self, save: Save, preview: Callable[[], None] | None = None) -> Proposal | None:
        """Return the round's proposal, or ``None`` if it has diverged.

        ``preview`` is called at even intervals, with the parameters at the proposal so far.
        """
        device, parameters = self._batches.solved.device, self._estimator.parameters.tensors
        runner = Runner(device, parameters, graph_use(self._level))
        prepared.forget()  # It holds autograd's graphs from before, which a capture cannot join.
        save(self.trajectory, self._estimator.paused())
        # Autograd's own threads would have other cuBLAS handles than those that were warmed up.
        with closing(runner), torch.autograd.set_multithreading_enabled(False):
            while True:
                done = self.trajectory.done
                if done % SYNC_INTERVAL == 0 or done >= self.trajectory.length:
                    self._choose_iterations()
                    self._choose_length()
                    losses = self.trajectory.losses
                    if diverged(losses, self._sampling.ceiling(losses)):
                        return None
                    if done >= self.trajectory.length:
                        return self._proposal()
                self._turn(runner, save, self._previewed(runner, preview))

    # Deciding.

    def _iterations(self, done: int) -> Iterations:
        """Return the counts for the minibatch after so many."""
        plan, sampling = self._plan, self._sampling
        wanted = self._outgoing.get(done, self.trajectory.gradients) or plan.gradients
        gradients = self._schedule.rounded_gradients(plan, wanted)
        entry = self._schedule.entry_factor * gradients * sampling.is_cold(done)
        return Iterations(gradients, sampling.has_adjoints(done), entry)

    def _price(self, done: int) -> float:
        """Return the work of the minibatch after so many."""
        return self._batches.samples.work(self._iterations(done).work * self._batches.size)

    def _prices(self, done: int) -> tuple[float, float]:
        """Return the mean work of later minibatches, and how much more the next ones take in all.

        Some of a pool's are cold, and its first ones all are.
        """
        if (cycle := self._sampling.cycle) == 1:
            return self._price(done + 1), 0.0
        usual = fmean(self._price(done + SYNC_INTERVAL * k) for k in range(1, cycle + 1))
        return usual, max(0.0, sum(self._price(done + k) - usual for k in range(SYNC_INTERVAL)))

    def _choose_iterations(self) -> None:
        """The new count begins one minibatch later, so that its graph is recorded a step ahead."""
        now = self.trajectory
        if now.lag is not None and now.done % SYNC_INTERVAL == 0:
            before, lag = now.gradients or self._plan.gradients, now.lag / SYNC_INTERVAL
            gradients = self._schedule.next_gradients(self._plan, now.done, before, lag)
            self.trajectory = replace(now, gradients=gradients, lag=None)
            self._outgoing = {now.done: before}

    def _choose_length(self) -> None:
        now = self.trajectory
        gradients = now.gradients or self._plan.gradients
        price, surplus = self._prices(now.done)
        budget, in_time = work.left(), self._work_in_time()
        least = self._sampling.proof_work(gradients, round(now.work + min(budget, in_time), 6))
        length = self._schedule.length.fitted(
            self._plan.with_proof(max(self._plan.proof, least) + surplus),
            now.done,
            now.length,
            price,
            budget,
            in_time,
            partial(self._sampling.gains, now.losses),
        )
        # A proposal needs an average.
        self.trajectory = replace(now, length=max(length, now.done + (not now.averaged)))

    def _work_in_time(self) -> float:
        """Return the work that the time allows on the slowest rank, at this round's speed."""
        seconds, done = time.monotonic() - self._began[0], self._level.meter.spent - self._began[1]
        allowed = work.seconds_left() * done / seconds if done else math.inf
        return -self._ranks.max(-allowed)[0]

    def _proposal(self) -> Proposal:
        now = self.trajectory
        net = (now.theta - now.halfway).abs()
        *sums, net = torch.cat([now.sums, net[None]]).cpu()
        theta, z, travelled = (total / now.averaged for total in sums)
        drift = (net.sum() / (now.averaged * travelled.sum())).nan_to_num(0.0).item()
        return Proposal(theta, z, sum(now.losses[-now.averaged :]) / now.averaged, drift)

    # Running.

    def _previewed(self, runner: Runner, preview: Callable[[], None] | None) -> int:
        """Call ``preview`` if another part of the round is over, and return where the next ends."""
        now, parts = self.trajectory, PREVIEWS + 1
        if preview is None:
            return now.length
        if (part := now.done * parts // now.length) > self._part:
            theta = now.sums[0] / now.averaged if now.averaged else now.theta
            self._estimator.parameters.write(theta)
            preview()
            runner.forget_warm_up()
        self._part = part
        return -(-now.length * (part + 1) // parts)

    def _turn(self, runner: Runner, save: Save, end: int) -> None:
        """Run the minibatches up to the next decision, or as many as can be staged and paid for."""
        start = self.trajectory
        count = min(SYNC_INTERVAL - start.done % SYNC_INTERVAL, end - start.done)
        prices = [self._price(start.done + k) for k in range(min(count, self._capacity))]
        if not (prices := self._affordable(prices)):
            raise work.BudgetSpent
        set_parameters = partial(self._estimator.parameters.write, self._update.theta)
        self._sampling.refill(start.done, self._batches, set_parameters)
        unpaid, finished, in_step = deque(prices), 0, self._ranks_stop_together()
        try:
            with self._ranks.together(), self._keeping_up(unpaid, in_step):
                self._batches.stage(minibatches := self._sampling.indices(start.done, len(prices)))
                self._update.stage(start, len(prices), self._plan.learning_rate)
                for k, indices in enumerate(minibatches):
                    work.announce(f"minibatch {start.done + k + 1} of {start.length}")
                    self._estimate(runner, indices, start.done + k, unpaid)
                    finished = 0  # An update that is cut short leaves nothing to keep.
                    self._step(runner, start.done + k, start.moments.steps + k + 1)
                    finished = k + 1
        except BaseException:
            if finished and in_step:
                with suppress(FloatingPointError):
                    self._synchronise(prices[:finished], save)
            raise
        self._synchronise(prices, save)

    def _affordable(self, prices: list[float]) -> list[float]:
        return prices[: work.affordable(prices)]

    def _ranks_stop_together(self) -> bool:
        """A rank that stops alone leaves the others to run on, with sums that lack its share."""
        return self._ranks.size == 1

    @contextmanager
    def _keeping_up(self, unpaid: deque[float], in_step: bool) -> Iterator[None]:
        """Make the all-reduces that are left if this rank fails, or the others would hang."""
        try:
            yield
        finally:
            while unpaid and not in_step:
                self._estimator.means.zero_()
                self._all_reduce(unpaid.popleft(), time.perf_counter())

    def _estimate(self, runner: Runner, indices: Array, done: int, unpaid: deque[float]) -> None:
        estimator, theta, began = self._estimator, self._update.theta, time.perf_counter()
        work.permit(0.0)  # A replay asks no meter, so a signal or a time limit stops it here.
        now, following = self._iterations(done), self._iterations(done + 1)
        estimate, within_memory = estimator.estimate, estimator.evaluator.within_memory
        runner.run("estimate", now, partial(estimate, theta, now), estimator.outputs, within_memory)
        if done + 1 < self.trajectory.length:
            runner.prepare("estimate", following, partial(estimate, theta, following))
        self._all_reduce(unpaid.popleft(), began)

    def _all_reduce(self, price: float, began: float) -> None:
        """Add up the ranks' shares of an estimate, and charge its price."""
        if self._ranks.size > 1:
            self._estimator.means.copy_(self._ranks.sum(self._estimator.means))
        self._charge(price, began)

    def _step(self, runner: Runner, done: int, step: int) -> None:
        """Update θ. The tensors' learning rates change too seldom to be part of the graph."""
        estimator, update, place = self._estimator, self._update, done % SYNC_INTERVAL
        warming_up = step <= self._schedule.optimizer.rates.warm_up
        if warming_up or place == SYNC_INTERVAL - 1:
            earlier = update.log[max(0, place - 1) if warming_up else 0 : place, 0]
            losses = torch.cat([earlier, estimator.loss[None]])
            gain = self._sampling.gain(losses, done)
            update.adapt_rates(estimator.z, gain, estimator.scales.loss, step)
        self._run_update(runner)

    def _run_update(self, runner: Runner) -> None:
        runner.run("update", None, self._advance, self._advanced)

    def _advance(self) -> None:
        estimator = self._estimator
        self._update.update(estimator.z, estimator.loss, estimator.lag)
        estimator.advance()

    def _synchronise(self, prices: Sequence[float], save: Save) -> None:
        """Wait for the minibatches that had these prices, and take a snapshot after them."""
        start, count, began = self.trajectory, len(prices), time.perf_counter()
        warm_starts, now = self._batches.fetch(), self._update.snapshot(start, count)
        first = start.done % SYNC_INTERVAL
        assert now.moments.square is not None
        # The second moment shows whether any z was not finite.
        numbers = self._update.log[first : first + count].flatten(), now.moments.square.sum()[None]
        *log, _ = read = torch.cat(numbers).tolist()
        self._charge(0.0, began)
        self.trajectory = replace(
            now,
            losses=(*start.losses, *log[::2]),
            lag=reduce(add, log[1::2], start.lag or 0.0),
            work=reduce(add, prices, start.work),
        )
        if not np.isfinite(read).all():
            raise FloatingPointError("A minibatch is not finite.")
        self._batches.commit(warm_starts)
        save(self.trajectory, self._estimator.paused())

    def _charge(self, amount: float, began: float) -> None:
        with self._level.meter.running():
            work.record("minibatch", amount, time.perf_counter() - began)


class AdaptiveController(Controller):
    """For solves that go on to a tolerance. They wait for the device, so nothing is recorded.

    They charge their own work, and agree with the other ranks in every minibatch. So the round is
    planned with the mean work of its minibatches so far, and with nominal prices before the first.
    """

    _charged: tuple[float, ...] = ()  # by each minibatch of this turn

    def _prices(self, done: int) -> tuple[float, float]:
        return (self.trajectory.work / done, 0.0) if done else super()._prices(done)

    def _synchronise(self, prices: Sequence[float], save: Save) -> None:
        charged, self._charged = self._charged[: len(prices)], ()
        super()._synchronise(charged, save)

    def _affordable(self, prices: list[float]) -> list[float]:
        return prices

    def _ranks_stop_together(self) -> bool:
        return True

    def _estimate(self, runner: Runner, indices: Array, done: int, unpaid: deque[float]) -> None:
        self._estimator.parameters.write(self._update.theta)
        before = self._level.meter.spent
        estimate_adaptively(self._estimator, indices)
        self._charged += (round(self._ranks.max(self._level.meter.spent - before)[0], 6),)

    def _run_update(self, runner: Runner) -> None:
        self._advance()
