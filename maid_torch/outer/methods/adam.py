"""A round's proposal: Adam on minibatches, averaged over the second half of its trajectory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, islice, pairwise
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower import Effort, Minibatches
from maid_torch.outer.methods.pacing import WARM_UP, Paces
from maid_torch.outer.methods.schedule import LAG, LOOK, Plan, annealed, next_gradients
from maid_torch.outer.objective import Objective
from maid_torch.outer.parameters import DeviceParameters
from maid_torch.outer.settings import Settings
from maid_torch.solvers.rows import Array

# Adam's β₁ and β₂. Warm starts make z lag behind θ already, and the usual β₁ of 0.9 overshoots.
MOMENTUM, AVERAGING = 0.5, 0.95


@dataclass(frozen=True, eq=False)
class Moments:
    """Adam's running means of z and of its square."""

    mean: Tensor | None = None
    square: Tensor | None = None
    steps: int = 0  # that they hold
    paces: Paces | None = None  # A run that was saved without them goes on without.

    def updated(self, z: Tensor) -> tuple["Moments", Tensor]:
        """Take in ``z``, and return the new moments with one over the root of the mean square."""
        if self.mean is None or self.square is None:
            return replace(self, mean=z, square=z.square()).updated(z)
        steps = self.steps + 1
        # These weights undo the bias of means that would have started from zero.
        mean = self.mean.lerp(z, (1 - MOMENTUM) / (1 - MOMENTUM**steps))
        square = self.square.lerp(z.square(), (1 - AVERAGING) / (1 - AVERAGING**steps))
        return Moments(mean, square, steps, self.paces), square.rsqrt().nan_to_num_(0, 0, 0)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Adam's trajectory through a round so far. The sums are over its last ``kept`` minibatches."""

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
            if isinstance(value, Trajectory | Moments | Paces):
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
    gradient_norm: float  # ‖z‖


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
        self._first_losses = batches.losses() + plan.fall  # about, when the run began
        earlier = islice(minibatch_indices(batches.total, size, plan.drawn), done)
        self._before = [self._first_losses[indices.numpy()].mean() for indices in earlier]
        host, start = objective.parameters, objective.current.theta
        self._parameters = DeviceParameters(host, batches.device)
        reach = (settings.max_move or torch.inf) / host.units
        self._limits = host.low.maximum(start - reach), host.high.minimum(start + reach)
        bounded = any(limit.isfinite().any() for limit in self._limits)
        self._there = [limit.to(batches.device) for limit in self._limits] if bounded else None

    def price(self, trajectory: Trajectory) -> float:
        """Return the next minibatch's work. With an ℓ₁ term it is nominal, so that ranks agree."""
        return self._effort(trajectory).work * self._size / self._batches.total

    def _effort(self, trajectory: Trajectory) -> Effort:
        warm = (self._plan.drawn + trajectory.done) * self._size >= self._batches.total
        return Effort(trajectory.gradients or self._plan.gradients, warm)

    def stepped(self, trajectory: Trajectory) -> Trajectory:
        """Return ``trajectory`` after one more minibatch."""
        self._parameters.write(trajectory.theta)
        indices = next(self._stream)
        z, loss, lag = self._batches.estimate(indices, self._parameters, self._effort(trajectory))
        self._before.append(self._first_losses[indices.numpy()].mean())
        # A view of the loss would keep all of z.
        trajectory = replace(trajectory, unread=(*trajectory.unread, loss.clone()))
        moments, move = self._moved(trajectory, z)
        # θ waits for solves that lag. It could run away before the next look gives them more.
        rate = annealed(self._plan.rate, moments.steps) * LAG**2
        move = move.mul_(lag.clamp(min=LAG).pow_(-2).mul_(rate))
        theta = trajectory.theta - move
        if self._there:
            move = trajectory.theta - (theta := theta.clamp(*self._there))
        if trajectory.done < trajectory.length // 2:
            trajectory = replace(trajectory, halfway=theta, kept=0)
        else:
            terms = torch.stack([theta, z, move.abs()])
            trajectory = replace(
                trajectory,
                sums=trajectory.sums + terms if trajectory.kept else terms,
                kept=trajectory.kept + 1,
            )
        return replace(
            trajectory,
            theta=theta,
            moments=moments,
            done=trajectory.done + 1,
            lag=lag if trajectory.lag is None else trajectory.lag + lag,
            work=trajectory.work + self.price(trajectory),
        )

    def _moved(self, trajectory: Trajectory, z: Tensor) -> tuple[Moments, Tensor]:
        """Return the moments after ``z``, and the move for a rate of one."""
        moments, scaling = trajectory.moments.updated(z)
        assert moments.mean is not None
        if (paces := moments.paces) is None:
            return moments, moments.mean * scaling
        direction = paces.direction(self._parameters, moments.mean * scaling, moments.mean)
        if (warming := moments.steps <= WARM_UP) or (trajectory.done + 1) % LOOK == 0:
            # Samples differ by far more than a run gains, so each is compared with itself.
            latest, scale = trajectory.unread[-2 if warming else -LOOK :], self._batches.scale
            gain = fmean(self._before[-len(latest) :]) - torch.stack(latest).mean()
            effects = z.square().mul_(scaling).div_(scale)
            paces = paces.adapted(
                self._parameters, trajectory.theta, effects, gain / scale, moments.steps
            )
        return replace(moments, paces=paces), direction.mul_(paces.factors)

    def gains(self, trajectory: Trajectory) -> Array:
        """Return how far the loss of each minibatch that has been read lay below its first."""
        return np.subtract(self._before[: len(trajectory.losses)], trajectory.losses)

    def proposal(self, trajectory: Trajectory) -> Proposal:
        """Return what a whole round's ``trajectory`` proposes. It must be on the host."""
        objective = self._objective
        theta, z, travelled = trajectory.sums / trajectory.kept
        gradient_norm = objective.noted(z, self._batches.delta).norm().item()
        drift = (trajectory.theta - trajectory.halfway).abs().sum() / (
            trajectory.kept * travelled.sum()
        )
        return Proposal(
            objective.parameters.project(theta.clamp(*self._limits)),
            drift.nan_to_num(0.0).item(),
            sum(trajectory.losses[-trajectory.kept :]) / trajectory.kept,
            gradient_norm,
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
