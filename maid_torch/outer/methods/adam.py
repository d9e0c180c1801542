"""A round's proposal: Adam on minibatches, averaged over the second half of its way."""

from collections.abc import Iterator
from dataclasses import dataclass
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


class Proposal(NamedTuple):
    """Where a round's minibatches led. ``loss`` and ``slope`` are from the second half."""

    theta: Tensor
    moments: Moments
    drift: float  # the net length of the path over its whole length
    loss: float
    slope: float  # ‖z‖


def propose(
    objective: Objective,
    settings: Settings,
    batches: Minibatches,
    size: int,
    plan: Plan,
    moments: Moments,
) -> Proposal:
    """Run Adam from the step's start, on minibatches of ``size`` samples."""
    parameters = objective.parameters
    theta = halfway = objective.current.theta
    average, z_sum, travelled = torch.zeros(3, len(theta), dtype=theta.dtype, device="cpu")
    loss, kept = 0.0, plan.length - plan.length // 2
    stream = minibatch_indices(batches.total, size, plan.drawn)
    for index, indices in enumerate(islice(stream, plan.length)):
        parameters.write(theta)
        z, batch_loss, delta = batches.estimate(indices, parameters)
        objective.noted(z, delta)
        if objective.calibration.units is None:
            objective.rescale(factors := first_units(theta, z, batch_loss))
            theta = halfway = objective.current.theta
            z = z * factors
        moments, move = moments.updated(z)
        last, theta = theta, _allowed(objective, settings, theta - plan.rate * move)
        if index < plan.length - kept:
            halfway = theta
        else:
            average += theta / kept
            z_sum += z
            travelled += (theta - last).abs()
            loss += batch_loss / kept
    slope = objective.noted(z_sum / kept, delta).norm().item()
    drift = ((theta - halfway).abs().sum() / travelled.sum()).nan_to_num(0.0).item()
    return Proposal(_allowed(objective, settings, average), moments, drift, loss, slope)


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
