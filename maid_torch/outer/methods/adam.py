"""A round's proposal: Adam on minibatches, averaged over the second half of its way."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, islice, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower import Minibatches
from maid_torch.outer.methods.scaling import first_units
from maid_torch.outer.methods.schedule import Plan
from maid_torch.outer.objective import Objective
from maid_torch.outer.settings import Settings

_MOMENTUM, _AVERAGING = 0.9, 0.95  # Adam's β₁ and β₂


@dataclass(frozen=True, eq=False)
class Moments:
    """Adam's running means of z and of its square."""

    mean: Tensor | None = None
    square: Tensor | None = None
    steps: int = 0  # that they hold

    def updated(self, z: Tensor) -> tuple["Moments", Tensor]:
        """Take in ``z``, and return the new moments with Adam's direction."""
        steps = self.steps + 1
        mean = z + _MOMENTUM * ((0.0 if self.mean is None else self.mean) - z)
        square = z * z + _AVERAGING * ((0.0 if self.square is None else self.square) - z * z)
        move = mean / (1 - _MOMENTUM**steps) * (square / (1 - _AVERAGING**steps)).rsqrt()
        return Moments(mean, square, steps), move.nan_to_num(0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Adam's way through a round so far. The sums are over the round's second half."""

    theta: Tensor
    moments: Moments
    done: int  # minibatches
    halfway: Tensor  # θ at the end of the first half
    average: Tensor  # of θ
    z_sum: Tensor
    travelled: Tensor  # by each coordinate
    loss: float  # the mean
    delta: float  # the last adjoint accuracy

    @classmethod
    def starting(cls, theta: Tensor, moments: Moments) -> "Trajectory":
        zero = torch.zeros_like(theta)
        return cls(theta, moments, 0, theta, zero, zero, zero, 0.0, math.nan)


class Proposal(NamedTuple):
    """Where a round's minibatches led."""

    theta: Tensor
    drift: float  # the net length of the path over its whole length
    loss: float
    slope: float  # ‖z‖


def onwards(
    objective: Objective,
    settings: Settings,
    batches: Minibatches,
    size: int,
    plan: Plan,
    way: Trajectory,
) -> Iterator[Trajectory]:
    """Yield ``way``, and again after each minibatch of ``size`` samples that the plan has left."""
    yield way
    parameters, kept = objective.parameters, _kept(plan)
    stream = minibatch_indices(batches.total, size, plan.drawn + way.done)
    for indices in islice(stream, plan.length - way.done):
        parameters.write(way.theta)
        z, loss, delta = batches.estimate(indices, parameters)
        objective.noted(z, delta)
        if objective.calibration.units is None:
            objective.rescale(factors := first_units(way.theta, z, loss))
            way, z = Trajectory.starting(objective.current.theta, way.moments), z * factors
        moments, move = way.moments.updated(z)
        theta = _allowed(objective, settings, way.theta - plan.rate * move)
        if way.done < plan.length - kept:
            way = replace(way, halfway=theta)
        else:
            way = replace(
                way,
                average=way.average + theta / kept,
                z_sum=way.z_sum + z,
                travelled=way.travelled + (theta - way.theta).abs(),
                loss=way.loss + loss / kept,
            )
        yield (way := replace(way, theta=theta, moments=moments, done=way.done + 1, delta=delta))


def proposal(objective: Objective, settings: Settings, plan: Plan, way: Trajectory) -> Proposal:
    """Return what a whole round's ``way`` proposes."""
    slope = objective.noted(way.z_sum / _kept(plan), way.delta).norm().item()
    drift = ((way.theta - way.halfway).abs().sum() / way.travelled.sum()).nan_to_num(0.0).item()
    return Proposal(_allowed(objective, settings, way.average), drift, way.loss, slope)


def _kept(plan: Plan) -> int:
    return plan.length - plan.length // 2


def _allowed(objective: Objective, settings: Settings, theta: Tensor) -> Tensor:
    parameters, start = objective.parameters, objective.current.theta
    if settings.max_move is not None:
        reach = settings.max_move / parameters.units
        theta = theta.clamp(start - reach, start + reach)
    return parameters.project(theta)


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
