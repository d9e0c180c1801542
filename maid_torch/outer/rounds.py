"""Minibatch rounds: Adam proposes on a few samples at a time, and the whole set certifies.

The test that accepts a step does not care where it came from, so the guarantee is the same. When
rounds stop paying, the quasi-Newton method takes over for good.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower import CurvatureError, Minibatches
from maid_torch.outer import units
from maid_torch.outer.kinks import full_batch_method
from maid_torch.outer.line_search import Step
from maid_torch.outer.objective import Objective, Point
from maid_torch.outer.quasi_newton import QuasiNewtonMethod
from maid_torch.outer.settings import Settings
from maid_torch.outer.state import Adam

# With few parameters the quasi-Newton method needs few steps. Rounds then pay only on more data,
# in batches of the best size, and only until they have arrived.
_FEW = 16
_LEAST_BATCHES = {False: 8, True: 64}  # in a pass, for rounds to run by default

_FIRST_RATE = 0.03  # in each parameter's own units
_MOMENTUM, _AVERAGING = 0.9, 0.95  # Adam's β₁ and β₂
_LARGE_BATCH = 16  # From here on there is less noise to average, so the first round is shorter.
_FIRST_LENGTH = {False: 256, True: 192}  # minibatches, but within these passes over the samples:
_PASSES = 0.5, 4
_PROOF_SHARE = 0.25  # Rounds grow while certifying takes more than this part of their work,
_MOST_PASSES = 32  # but not beyond this, as a round that is cut short is lost.
# A round's work over that of its lower solves. The adjoints' true work depends on which samples
# are solved together, and would make the steps depend on the number of ranks.
_WITH_ADJOINTS = 3
_DRIFTING, _DIFFUSING = 0.6, 0.15  # a path's net length over its whole length
_FASTER, _SLOWER, _AFTER_FAILURE = 2.0, 0.5, 0.25  # factors on the rate
_PAYING = 3e-4  # A round pays if it adds this part to the fall of the loss so far.
_STRIKES = 3  # Rounds end after this many in a row that did not pay.
_START_ACCURACY = 0.2  # ε before the first round, over the distance in which the loss changes
_FIRST_GUESS = 0.1  # of the first round's decrease, as a part of the loss
_SECOND_GUESS, _LATER_GUESS = 1 / 16, 1 / 2  # of later ones, as a part of the one before
_WIDTH = 0.3  # the half-width to aim for in each interval, as a part of the decrease
_REFINEMENTS = 8


def round_size(objective: Objective, settings: Settings) -> int | None:
    """Return the samples in a minibatch, or ``None`` if this step is to be no round."""
    if objective.state.rounds_over:
        return None
    solution, few = objective.current.solution, len(objective.current.theta) < _FEW
    sizes = solution.batch_sizes(settings.batch_size)
    if settings.batch_size is None:
        most = solution.sample_count / _LEAST_BATCHES[few]
        sizes = [size for size in (sizes[:1] if few else sizes) if size <= most]
    return next(iter(sizes), None)


class _Proposal(NamedTuple):
    theta: Tensor
    adam: Adam
    drift: float
    loss: float


class RoundsMethod:
    """Takes one certified round, or once they are over, a quasi-Newton step."""

    def __init__(self, objective: Objective, settings: Settings, batch_size: int) -> None:
        self.objective, self.settings, self.state = objective, settings, objective.state
        self._batch_size = batch_size
        self._finisher: QuasiNewtonMethod | None = None
        self._delta = math.nan

    @property
    def delta(self) -> float:
        return self._finisher.delta if self._finisher else self._delta

    def step(self) -> Step:
        while not self.state.rounds_over:
            if step := self._round():
                return step
        self._finisher = full_batch_method(self.objective, self.settings)
        return self._finisher.step()

    def _round(self) -> Step | None:
        objective, state = self.objective, self.state
        passes = objective.current.solution.sample_count / self._batch_size
        adam = state.adam
        if adam is None:
            self._solve_start()
            length: float = _FIRST_LENGTH[self._batch_size >= _LARGE_BATCH]
            length = min(max(length, _PASSES[0] * passes), _PASSES[1] * passes)
            adam = Adam(_FIRST_RATE, math.ceil(length))
        batches = objective.current.solution.minibatches()
        try:
            proposal = self._propose(batches, adam)
        except (CurvatureError, FloatingPointError):
            self._failed(adam)
            return None
        began = objective.work
        guess = adam.decrease or _FIRST_GUESS * abs(proposal.loss)
        if (trial := self._verdict(proposal, batches, guess)) is None:
            self._failed(adam)
            return None

        before, after = objective.current.solution, trial.solution
        state.first_loss = before.loss if state.first_loss is None else state.first_loss
        decrease = before.loss - after.loss
        paid = decrease > _PAYING * (state.first_loss - after.loss)
        factor = _SLOWER if proposal.drift < _DIFFUSING or not paid else 1.0
        proving = objective.work - began
        share = round(proving / (proving + _WITH_ADJOINTS * batches.lower_work()), 6)
        growth = 1 + (share > _PROOF_SHARE) + 2 * (share > 2 * _PROOF_SHARE)
        arrived = len(proposal.theta) < _FEW and proposal.drift <= _DRIFTING
        strikes = _STRIKES if arrived else 0 if paid else adam.strikes + 1
        expected = decrease * (_LATER_GUESS if adam.decrease else _SECOND_GUESS)
        self._carry(
            replace(
                proposal.adam,
                rate=adam.rate * (_FASTER if proposal.drift > _DRIFTING else factor),
                length=max(adam.length, min(growth * adam.length, int(_MOST_PASSES * passes))),
                strikes=strikes,
                decrease=expected,
            )
        )
        state.steepest = max(state.steepest, objective.free_gradient().norm().item())
        state.previous, state.pairs, state.delta = None, (), None
        state.eps = min(
            self.settings.accuracy_growth * after.eps, after.accuracy_for(_WIDTH * expected)
        )
        return Step(trial, adam.rate, before.loss_lower - after.loss_upper)

    def _solve_start(self) -> None:
        """Do first what the proof needs in any case, since it gives every sample a warm start.

        An unsolved start says little of the loss, so one minibatch finds the accuracy to ask for.
        """
        objective = self.objective
        batches = objective.current.solution.minibatches()
        try:
            indices = next(minibatch_indices(batches.total, self._batch_size, 0))
            batches.estimate(indices, objective.parameters)
        except (CurvatureError, FloatingPointError):
            return  # The round will fail in the same way.
        eps = _START_ACCURACY * batches.length
        del batches  # It holds two copies of x.
        objective.refine(eps)

    def _failed(self, adam: Adam) -> None:
        rate, drawn = _AFTER_FAILURE * adam.rate, adam.drawn + adam.length
        self._carry(replace(adam, rate=rate, drawn=drawn, strikes=adam.strikes + 1))

    def _carry(self, adam: Adam) -> None:
        self.state.rounds_over = adam.strikes >= _STRIKES
        self.state.adam = None if self.state.rounds_over else adam

    def _propose(self, batches: Minibatches, adam: Adam) -> _Proposal:
        """Run Adam from the step's start, and average θ over the second half of the way."""
        objective, parameters = self.objective, self.objective.parameters
        theta = halfway = objective.current.theta
        mean, square, steps = adam.mean, adam.square, adam.steps
        average, z_sum, travelled = torch.zeros(3, len(theta), dtype=theta.dtype, device="cpu")
        loss, kept = 0.0, adam.length - adam.length // 2
        stream = minibatch_indices(batches.total, self._batch_size, adam.drawn)
        for index, indices in enumerate(islice(stream, adam.length)):
            parameters.write(theta)
            estimate = batches.estimate(indices, parameters)
            objective.z, self._delta = estimate.z, estimate.delta
            if self.state.units is None:
                units.choose(objective, estimate.loss)
                theta = halfway = objective.current.theta
            z, steps = objective.z, steps + 1
            mean = z + _MOMENTUM * ((0.0 if mean is None else mean) - z)
            square = z * z + _AVERAGING * ((0.0 if square is None else square) - z * z)
            move = mean / (1 - _MOMENTUM**steps) * (square / (1 - _AVERAGING**steps)).rsqrt()
            last, theta = theta, self._allowed(theta - adam.rate * move.nan_to_num(0.0, 0.0, 0.0))
            if index < adam.length - kept:
                halfway = theta
            else:
                average += theta / kept
                z_sum += z
                travelled += (theta - last).abs()
                loss += estimate.loss / kept
        objective.z = z_sum / kept
        drift = ((theta - halfway).abs().sum() / travelled.sum()).nan_to_num(0.0).item()
        onward = replace(
            adam, mean=mean, square=square, steps=steps, drawn=adam.drawn + adam.length
        )
        return _Proposal(self._allowed(average), onward, drift, loss)

    def _allowed(self, theta: Tensor) -> Tensor:
        parameters, start = self.objective.parameters, self.objective.current.theta
        if self.settings.max_move is not None:
            reach = self.settings.max_move / parameters.units
            theta = theta.clamp(start - reach, start + reach)
        return parameters.project(theta)

    def _verdict(self, proposal: _Proposal, batches: Minibatches, decrease: float) -> Point | None:
        """Narrow the two intervals just until they show which loss is lower."""
        objective = self.objective
        start = objective.current.solution
        room = start.loss_lower - proposal.loss
        eps = start.accuracy_for(max(_WIDTH * decrease, room))
        trial = objective.proposed(proposal.theta, eps, batches)
        for _ in range(_REFINEMENTS):
            here = objective.current
            if not trial.finite or trial.solution.loss_lower >= here.solution.loss_upper:
                return None
            if trial.solution.loss_upper < here.solution.loss_lower:
                return trial if objective.sound(trial) else None
            wider = max(here, trial, key=lambda point: point.half_width)
            seen = here.solution.loss - trial.solution.loss
            if wider.exhausted or (seen <= 0 and wider.half_width <= 2 * _WIDTH * decrease):
                return None
            width = _WIDTH * seen if seen > 0 else _WIDTH * decrease
            eps = wider.solution.accuracy_for(min(width, wider.half_width / 2))
            if wider is here:
                objective.refine(eps)
            else:
                trial = objective.refined(trial, eps)
        return None


def minibatch_indices(total: int, size: int, skip: int) -> Iterator[Tensor]:
    """Yield minibatches without end, from number ``skip`` on. Each pass holds every sample.

    A minibatch takes one sample from each of ``size`` runs of neighbours. That shares its work
    evenly among any number of ranks, and mixes the files that the samples came from.
    """
    edges = np.arange(size + 1) * total // size
    length = -(-total // size)
    for epoch in count(skip // length):
        rng = np.random.default_rng(epoch)
        runs = [np.resize(rng.permutation(np.arange(*ends)), length) for ends in pairwise(edges)]
        yield from torch.from_numpy(np.stack(runs, 1))[max(0, skip - epoch * length) :]
