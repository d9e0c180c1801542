"""The second half of a minibatch: Adam and Muon, with Polyak averaging, in place."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from maid_torch.lower.spec import Hyperparameters
from maid_torch.runtime.switches import put_rows
from maid_torch.stochastic.batches import upload
from maid_torch.stochastic.learning_rates import LayerwiseRates, LearningRates
from maid_torch.stochastic.plan import SYNC_INTERVAL


@dataclass(frozen=True)
class Adam:
    """The numbers of :meth:`Update.update`.

    Attributes:
        betas: β₁ and β₂. Warm starts make z lag behind θ, so the usual β₁ of 0.9 overshoots.
        decay_after: After so many minibatches of a run, the learning rate decays as 1/√t.
        max_lag: Solves that lag by more leave noise, which asks for a stiffer energy, which makes
            them lag more. So θ then slows down, and the solves get more iterations.
        muon_size: That of the entries of Muon's direction. Adam's has it under pure noise.
        rates: The rule for each tensor's factor on the learning rate.
    """

    betas: tuple[float, float] = 0.5, 0.95
    decay_after: int = 128
    max_lag: float = 0.3
    muon_size: float = 3**-0.5
    rates: LayerwiseRates = LayerwiseRates()


@dataclass(frozen=True, eq=False)
class Moments:
    """What the optimizer carries from round to round. Before the first step it has no moments."""

    mean: Tensor | None = None  # Adam's first moment, with its bias corrected
    square: Tensor | None = None  # and its second
    steps: int = 0  # that they hold
    rates: LearningRates | None = None


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A snapshot of a round, between two minibatches."""

    theta: Tensor
    moments: Moments
    halfway: Tensor  # θ before the minibatches that are averaged
    sums: Tensor  # over those, of θ, of z, and of the size of each coordinate's moves
    done: int = 0  # minibatches
    length: int = 0  # as it was last planned
    averaged: int = 0  # how many of the latest are in the sums
    losses: tuple[float, ...] = ()  # one for each minibatch
    lag: float | None = None  # the sum since the iteration count was last chosen
    gradients: int = 0  # wanted in each solve, once that differs from the plan
    work: float = 0.0

    @classmethod
    def starting(cls, theta: Tensor, moments: Moments) -> "Trajectory":
        return cls(theta, moments, theta, theta.new_zeros(3, len(theta)))


class Update:
    """The optimizer's state through one round, in buffers on the device of ``parameters``.

    Attributes:
        theta: θ, in the parameters' units.
        rates: Each tensor's learning rate, relative to the round's.
        log: The loss and the lag of each minibatch since the last multiple of ``SYNC_INTERVAL``.
    """

    def __init__(
        self,
        parameters: Hyperparameters,
        trajectory: Trajectory,
        bounds: tuple[Tensor, Tensor],
        adam: Adam,
    ) -> None:
        self._adam = adam
        self._parameters, like, moments = parameters, parameters.units, trajectory.moments
        self._vectors = like.new_zeros(7, len(like))
        self.theta, self._mean, self._square, self._halfway = self._vectors[:4]
        self._sums = self._vectors[4:]
        saved = trajectory.theta, moments.mean, moments.square, trajectory.halfway, trajectory.sums
        for buffer, value in zip((*self._vectors[:4], self._sums), saved, strict=True):
            if value is not None:
                upload(buffer, value)
        assert moments.rates is not None
        self.rates = moments.rates.to(like.device)
        self._factors = self.rates.factors.clone()
        bounded = any(bound.isfinite().any() for bound in bounds)
        self._bounds = [v.to(like.device, non_blocking=True) for v in bounds] if bounded else None
        self._table, self.log = like.new_zeros(SYNC_INTERVAL, 5), like.new_zeros(SYNC_INTERVAL, 2)
        self._cursor = like.new_zeros(1, dtype=torch.long)
        if recent := trajectory.done % SYNC_INTERVAL:
            losses = torch.tensor(trajectory.losses[-recent:], dtype=like.dtype, device="cpu")
            upload(self.log[:, 0], losses)

    def stage(self, trajectory: Trajectory, count: int, learning_rate: float) -> None:
        """Upload the numbers that change from step to step, which a graph would take as fixed."""
        first, rows, adam = trajectory.done % SYNC_INTERVAL, [], self._adam
        for k in range(count):
            step = trajectory.moments.steps + k + 1
            in_average = _averaged(trajectory, k + 1)
            rate = learning_rate * math.sqrt(min(1.0, adam.decay_after / step)) * adam.max_lag**2
            weights = [_weight(beta, step) for beta in adam.betas]
            rows.append([*weights, rate, in_average > 0, in_average > 1])
        upload(self._table[first:], torch.tensor(rows, dtype=torch.float64, device="cpu"))
        self._cursor.fill_(first)

    def update(self, z: Tensor, loss: Tensor, lag: Tensor) -> None:
        """Take step t, with the round's learning rate γₜ and each tensor's factor ρ on it.

            m ← m + (z − m) (1 − β₁) / (1 − β₁ᵗ)        Adam's moments, with the bias corrected
            v ← v + (z² − v) (1 − β₂) / (1 − β₂ᵗ)
            d = m / √v,   or for a layer  Orth(m)        Muon: singular values made about equal
            θ ← Π(θ − γₜ ρ min(1, max_lag / lag)² d)     Π projects onto the bounds
            Σθ ← Σθ + θ                                  Polyak averaging, over the second half

        θ slows down for solves that lag, or it could run away before the host gives them more
        iterations. No shape and no branch depends on a value, and nothing waits for the device.
        """
        numbers = self._table.index_select(0, self._cursor)[0]
        (weight_1, weight_2, rate), (averaging, summing) = numbers[:3], numbers[3:].bool()
        self._mean.lerp_(z, weight_1)
        self._square.lerp_(z.square(), weight_2)
        move = self._direction().mul_(self._factors)
        move.mul_(lag.clamp(min=self._adam.max_lag).pow_(-2).mul_(rate))
        theta = self.theta - move
        if self._bounds:
            move = self.theta - (theta := theta.clamp(*self._bounds))
        self.theta.copy_(theta)
        torch.where(averaging, self._halfway, theta, out=self._halfway)
        terms = torch.stack([theta, z, move.abs_()])
        torch.where(summing, self._sums + terms, terms, out=self._sums)
        put_rows(self.log, self._cursor, torch.stack([loss, lag])[None])
        self._cursor += 1

    def _direction(self) -> Tensor:
        parameters, direction = self._parameters, self._mean * _inverse_root(self._square)
        parts = parameters.tensors, parameters.parts(direction), parameters.parts(self._mean)
        for layer, tensor, part, mean in zip(self.rates.layers, *parts, strict=True):
            if layer and 1 < len(tensor) < tensor.numel():
                matrix = mean.view(len(tensor), -1)
                matrix = matrix if tensor.dtype == matrix.dtype else matrix.float()
                torch.mul(orthogonalised(matrix), self._adam.muon_size, out=part.view(matrix.shape))
        return direction

    def adapt_rates(self, z: Tensor, gain: Tensor, loss_scale: float, step: int) -> None:
        """Set each tensor's learning rate for this ``step``, before it is taken with ``z``."""
        square = self._square.lerp(z.square(), _weight(self._adam.betas[1], step))
        effects = z.square().mul_(_inverse_root(square)).div_(loss_scale)
        self.rates = self._adam.rates.adapted(
            self.rates, self._parameters, self.theta, effects, gain / loss_scale, step
        )
        self._factors.copy_(self.rates.factors)

    @property
    def state(self) -> list[Tensor]:
        """What :meth:`update` writes."""
        return [*self._vectors, self.log, self._cursor]

    def snapshot(self, before: Trajectory, count: int) -> Trajectory:
        """Return ``before`` with the tensors and the counts after so many more steps."""
        theta, mean, square, halfway = (vectors := self._vectors.clone())[:4]
        return replace(
            before,
            theta=theta,
            moments=Moments(mean, square, before.moments.steps + count, self.rates),
            halfway=halfway,
            sums=vectors[4:],
            done=before.done + count,
            averaged=_averaged(before, count),
        )


def _averaged(trajectory: Trajectory, count: int) -> int:
    """Return how many steps are in the average after so many more. A longer plan starts it anew."""
    end, half = trajectory.done + count, trajectory.length // 2
    return trajectory.averaged + count if trajectory.done >= half else max(0, end - half)


def _weight(beta: float, step: int) -> float:
    return (1 - beta) / (1 - beta**step)


def _inverse_root(square: Tensor) -> Tensor:
    return square.rsqrt().nan_to_num_(0, 0, 0)


def orthogonalised(matrix: Tensor, steps: int = 5) -> Tensor:
    """Bring the singular values to about one level, at which the entries have a size of about one.

    A layer's gradient is ruled by the few directions in which its inputs are large, such as the
    mean of an image. Those are also the stiff ones, and would limit the learning rate of all.
    """
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T, steps).T
    # A Newton-Schulz step maps each singular value s to a·s + b·s³ + c·s⁵ (Jordan et al., 2024).
    a, b, c = 3.4445, -4.775, 2.0315
    x = (matrix / matrix.norm()).nan_to_num_(0.0, 0.0, 0.0)
    for step in range(steps):
        gram, last = x @ x.T, math.sqrt(x.shape[1]) if step == steps - 1 else 1.0
        x = torch.addmm(x, gram.addmm(gram, gram, beta=b, alpha=c), x, beta=a * last, alpha=last)
    return x
