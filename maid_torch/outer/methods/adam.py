"""A round's proposal: Adam on minibatches, averaged over the second half of its way."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower import Effort, Minibatches
from maid_torch.outer.methods.schedule import LAG, Plan, next_gradients
from maid_torch.outer.objective import Objective
from maid_torch.outer.parameters import DeviceParameters
from maid_torch.outer.settings import Settings

# Adam's β₁ and β₂. Warm starts make z lag behind θ already, and the usual β₁ of 0.9 overshoots.
_MOMENTUM, _AVERAGING = 0.5, 0.95


@dataclass(frozen=True, eq=False)
class Moments:
    """Adam's running means of z and of its square."""

    mean: Tensor | None = None
    square: Tensor | None = None
    steps: int = 0  # that they hold

    def updated(self, z: Tensor, rate: float) -> tuple["Moments", Tensor]:
        """Take in ``z``, and return the new moments with Adam's move."""
        steps = self.steps + 1
        if self.mean is None or self.square is None:
            return Moments(0 * z, 0 * z).updated(z, rate)
        mean, square = z.lerp(self.mean, _MOMENTUM), z.square().lerp_(self.square, _AVERAGING)
        rate *= (1 - _AVERAGING**steps) ** 0.5 / (1 - _MOMENTUM**steps)
        return Moments(mean, square, steps), square.rsqrt().mul_(mean).nan_to_num_(0, 0, 0) * rate


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Adam's way through a round so far. The sums are over its last ``kept`` minibatches."""

    theta: Tensor
    moments: Moments
    halfway: Tensor  # θ before those
    sums: Tensor  # of θ, of z, and of the size of each coordinate's moves
    done: int = 0  # minibatches
    length: int = 0  # as it was last planned
    kept: int = 0
    losses: tuple[float, ...] = ()  # of the minibatches
    unread: tuple[Tensor, ...] = ()  # the latest, which are still on the device
    lag: Tensor | None = None  # the sum over those
    gradients: int = 0  # in each solve, once there has been a look at them
    work: float = 0.0

    @classmethod
    def starting(cls, theta: Tensor, moments: Moments) -> "Trajectory":
        return cls(theta, moments, theta, theta.new_zeros(3, len(theta)))

    def to(self, device: torch.device | str) -> "Trajectory":
        def moved(value: Any) -> Any:
            if isinstance(value, Trajectory | Moments):
                return type(value)(*map(moved, vars(value).values()))
            if isinstance(value, tuple):
                return tuple(map(moved, value))
            return value.to(device) if isinstance(value, Tensor) else value

        result: Trajectory = moved(self)
        return result

    def read(self, plan: Plan) -> "Trajectory":
        """Fetch the losses, and set the next solves' count. This is a round's only wait."""
        if not self.unread or self.moments.square is None:
            return self
        size = self.moments.square.sum()
        numbers = torch.stack([*self.unread, size, 0 * size if self.lag is None else self.lag])
        *losses, _, lag = found = numbers.tolist()
        if not np.isfinite(found).all():
            raise FloatingPointError("A minibatch is not finite.")
        before = self.gradients or plan.gradients
        gradients = next_gradients(plan, self.done, before, lag / len(losses))
        losses = [*self.losses, *losses]
        return replace(self, losses=tuple(losses), unread=(), lag=None, gradients=gradients)


class Proposal(NamedTuple):
    """Where a round's minibatches led."""

    theta: Tensor
    drift: float  # the net length of the path over its whole length
    loss: float
    slope: float  # ‖z‖


class Adam:
    """Takes a round's steps, on minibatches of ``size`` samples. θ stays on their device."""

    def __init__(
        self,
        objective: Objective,
        settings: Settings,
        batches: Minibatches,
        size: int,
        plan: Plan,
        done: int,
    ) -> None:
        self._objective, self._batches, self._size, self._plan = objective, batches, size, plan
        self._stream = minibatch_indices(batches.total, size, plan.drawn + done)
        host, start = objective.parameters, objective.current.theta
        self._parameters = DeviceParameters(host, batches.device)
        reach = (settings.max_move or torch.inf) / host.units
        self._limits = host.low.maximum(start - reach), host.high.minimum(start + reach)
        bounded = any(limit.isfinite().any() for limit in self._limits)
        self._there = [limit.to(batches.device) for limit in self._limits] if bounded else None

    def price(self, way: Trajectory) -> float:
        """Return the next minibatch's work. With an ℓ₁ term it is nominal, so that ranks agree."""
        return self._effort(way).work * self._size / self._batches.total

    def _effort(self, way: Trajectory) -> Effort:
        warm = (self._plan.drawn + way.done) * self._size >= self._batches.total
        return Effort(way.gradients or self._plan.gradients, warm)

    def stepped(self, way: Trajectory) -> Trajectory:
        """Return ``way`` after one more minibatch."""
        self._parameters.write(way.theta)
        indices = next(self._stream)
        z, loss, lag = self._batches.estimate(indices, self._parameters, self._effort(way))
        moments, move = way.moments.updated(z, self._plan.rate)
        # θ waits for solves that lag. It could run away before the next look gives them more.
        theta = way.theta - move.div_((lag / LAG).clamp_(min=1).square_())
        if self._there:
            move = way.theta - (theta := theta.clamp(*self._there))
        if way.done < way.length // 2:
            way = replace(way, halfway=theta, kept=0)
        else:
            terms = torch.stack([theta, z, move.abs()])
            way = replace(way, sums=way.sums + terms if way.kept else terms, kept=way.kept + 1)
        return replace(
            way,
            theta=theta,
            moments=moments,
            done=way.done + 1,
            unread=(*way.unread, loss.clone()),  # A view would keep all of z.
            lag=lag if way.lag is None else way.lag + lag,
            work=way.work + self.price(way),
        )

    def proposal(self, way: Trajectory) -> Proposal:
        """Return what a whole round's ``way`` proposes. It must be on the host."""
        objective = self._objective
        theta, z, travelled = way.sums / way.kept
        slope = objective.noted(z, self._batches.delta).norm().item()
        drift = (way.theta - way.halfway).abs().sum() / (way.kept * travelled.sum())
        return Proposal(
            objective.parameters.project(theta.clamp(*self._limits)),
            drift.nan_to_num(0.0).item(),
            sum(way.losses[-way.kept :]) / way.kept,
            slope,
        )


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
