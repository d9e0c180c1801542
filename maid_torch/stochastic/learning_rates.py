"""Each tensor's learning rate, so that the round's one rate suits logarithms and networks."""

import math
from dataclasses import dataclass, replace
from itertools import compress

import torch
from torch import Tensor

from maid_torch.lower.spec import Hyperparameters


@dataclass(frozen=True, eq=False)
class LearningRates:
    """Each tensor's factor on the round's learning rate, in its own units."""

    layers: tuple[bool, ...]
    is_layer: Tensor  # the same, on the device
    small: Tensor  # which layers started too small for their size to be a guide
    limits: Tensor  # the most that each tensor's factor can be
    factors: Tensor  # the factors themselves, one for each coordinate

    def to(self, device: torch.device) -> "LearningRates":
        tensors = self.is_layer, self.small, self.limits, self.factors
        wait = device.type == "cpu"
        return LearningRates(self.layers, *(v.to(device, non_blocking=not wait) for v in tensors))


@dataclass(frozen=True)
class LayerwiseRates:
    """Layer-wise learning rates. A tensor's factor is the lesser of two limits.

    The first is fixed after the warm-up. For a layer it is a trust ratio, as in LARS and LAMB. The
    second is on the *effect* of a move, which is its first-order change of the loss. Noisy moves
    hold the loss up by about their effect, so a model that starts out good is moved gently.

    The numbers are for a round's learning rate of one. The effects of L layers add up as noise
    does, so the first four are divided by √L.

    Attributes:
        trust_ratio: A layer's first limit, over the root mean square of its weights.
        max_effect: The largest effect, over what the run has gained.
        least_effect: A first limit is too low if it gives less effect, over the loss's scale.
        max_factor: That of a tensor which is no layer then doubles from one, up to this.
        least_gain: The gain counts as at least this part of the loss's scale.
        warm_up: The first minibatches of a run, in each of which the factors are set anew.
        max_mean: A tensor is a layer only if its mean is below this part of its root mean square.
    """

    trust_ratio: float = 12.0
    max_effect: float = 48.0
    least_effect: float = 0.1
    max_factor: float = 3.0
    least_gain: float = 0.01
    warm_up: int = 16
    max_mean: float = 0.5

    def find_layers(self, parameters: Hyperparameters, theta: Tensor) -> tuple[bool, ...]:
        """Mark the tensors that have two axes or more, no bounds, and values that lie around zero.

        One that is all zero counts only beside one that is not. Alone it may be a map of
        logarithms.
        """
        bounded = parameters.parts(parameters.low.isfinite() | parameters.high.isfinite())
        parts = parameters.parts(theta * parameters.units)
        centred = (part.mean().abs() <= self.max_mean * _rms(part) for part in parts)
        layers = tuple(
            bool(tensor.ndim > 1 and not held.any() and around_zero)
            for tensor, held, around_zero in zip(parameters.tensors, bounded, centred, strict=True)
        )
        return layers if any(v.any() for v in compress(parts, layers)) else (False,) * len(layers)

    def starting(
        self, parameters: Hyperparameters, theta: Tensor, layers: tuple[bool, ...]
    ) -> LearningRates:
        """Return those of a first round. A small layer has no limit until it has a gradient."""
        is_layer = torch.tensor(layers, device="cpu")
        # If one layer is far too small, no layer's move has much effect, and all would seem too
        # small. So the first minibatch tests only the smallest.
        raw = self._trusted(parameters, theta * parameters.units).where(is_layer, math.inf)
        small = is_layer & (raw == raw.min())
        limits = (_share(layers) * self._trusted(parameters, theta)).where(is_layer, 1.0)
        limits = limits.masked_fill(small, math.inf)
        return LearningRates(layers, is_layer, small, limits, torch.ones_like(theta))

    def adapted(
        self,
        rates: LearningRates,
        parameters: Hyperparameters,
        theta: Tensor,
        effects: Tensor,
        gain: Tensor,
        steps: int,
    ) -> LearningRates:
        """Set the factors anew, without waiting for the device.

        Args:
            rates: As they were.
            parameters: The tensors.
            theta: Their values.
            effects: That of each coordinate's move, at a learning rate of one.
            gain: How far the loss has fallen. Like the effects, it is over the loss's scale.
            steps: The minibatches of the run, with this one.
        """
        each = torch.stack(torch._foreach_norm(list(parameters.parts(effects)), 1))
        share, small, limits = _share(rates.layers), rates.small, rates.limits
        per_gain = share * self.max_effect / each
        if steps <= self.warm_up:
            sizes = share * self._trusted(parameters, theta)
            least = share * self.least_effect / each
            small = small & (sizes < least) if steps == 1 else small
            raised = least.nan_to_num(0.0, 0.0).minimum(2 * limits)
            raised = raised.clamp(max=share * self.max_factor).clamp(min=1)
            limits = limits.where(small, sizes.where(rates.is_layer, raised))
        # A small layer keeps what its first gradient allows. Before a sigmoid, a limit that
        # followed the gradient would feed itself, since larger weights saturate it.
        limits = (per_gain * self.least_gain).where(limits.isinf(), limits)
        chosen = limits.minimum(per_gain * gain.clamp(min=self.least_gain)).nan_to_num(posinf=1.0)
        pairs = zip(chosen, parameters.tensors, strict=True)
        factors = torch.cat([factor.expand(tensor.numel()) for factor, tensor in pairs])
        return replace(rates, small=small, limits=limits, factors=factors)

    def _trusted(self, parameters: Hyperparameters, theta: Tensor) -> Tensor:
        """Return the factor that each tensor's size would allow."""
        parts = list(parameters.parts(theta))
        ratios = [self.trust_ratio / math.sqrt(len(part) or 1) for part in parts]
        return torch.stack(torch._foreach_mul(torch._foreach_norm(parts), ratios))


def _share(layers: tuple[bool, ...]) -> float:
    return 1 / math.sqrt(max(1, sum(layers)))


def _rms(values: Tensor) -> Tensor:
    return values.square().mean().sqrt()
