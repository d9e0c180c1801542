"""Each tensor's learning rate, so that one rate for the round suits logarithms and networks alike.

A layer has no unit but its own size, so it moves by a part of that. And noisy steps hold the loss
up by about as much as each of them changes it, so no tensor may change it by more than a part of
what the run has gained. A model that starts out good is therefore moved gently.
"""

import math
from dataclasses import dataclass, replace
from itertools import compress

import torch
from torch import Tensor

from maid_torch.lower.spec import Hyperparameters

WARM_UP = 16
"""The first minibatches of a run, in each of which the learning rates are set anew."""

# These are for a round's learning rate of one, and the first is a thirtieth of that. The effects of
# several layers add up as noise does, so the first four are divided by the root of their number.
_TRUST_RATIO = 12.0  # a layer's learning rate, over the root mean square of its weights
_MOST_EFFECT = 48.0  # The most that a step may change the loss, over what the run has gained.
_LEAST_EFFECT = 0.1  # A rate is too small if a step changes the loss by less of its scale.
_MOST_FACTOR = 3.0  # That of a tensor which is no layer then grows from one, up to this.
_LEAST_GAIN = 0.01  # of the loss's scale
_GROWTH = 2  # The most that a limit grows at a time, unless it follows a size.
_CENTRED = 0.5  # The most that a layer's mean is, over its root mean square.


def find_layers(parameters: Hyperparameters, theta: Tensor) -> tuple[bool, ...]:
    """Mark the tensors that have two axes or more, no bounds, and values that lie around zero.

    One that is all zero counts only beside one that is not. Alone it may be a map of logarithms.
    """
    bounded = parameters.parts(parameters.low.isfinite() | parameters.high.isfinite())
    parts = parameters.parts(theta * parameters.units)
    layers = tuple(
        bool(tensor.ndim > 1 and not held.any() and part.mean().abs() <= _CENTRED * _rms(part))
        for tensor, part, held in zip(parameters.tensors, parts, bounded, strict=True)
    )
    return layers if any(part.any() for part in compress(parts, layers)) else (False,) * len(layers)


@dataclass(frozen=True, eq=False)
class LearningRates:
    """Each tensor's factor on the round's learning rate, in its own units."""

    layers: tuple[bool, ...]
    is_layer: Tensor  # the same, on the device
    small: Tensor  # which layers started too small for their size to be a guide
    limits: Tensor  # the most that each tensor's factor can be
    factors: Tensor  # the factors themselves, one for each coordinate

    @classmethod
    def starting(
        cls, parameters: Hyperparameters, theta: Tensor, layers: tuple[bool, ...]
    ) -> "LearningRates":
        """Return those of a first round. A small layer has no limit until it has a gradient."""
        is_layer = torch.tensor(layers, device="cpu")
        sizes = _share(layers) * _trusted(parameters, theta) * is_layer
        # If one layer is far too small, no layer's step changes the loss much, and all would seem
        # too small. So the first minibatch tests only the smallest.
        raw = _trusted(parameters, theta * parameters.units).where(is_layer, math.inf)
        small = is_layer & (raw == raw.min())
        limits = sizes.where(is_layer, 1.0).masked_fill(small, math.inf)
        return cls(layers, is_layer, small, limits, torch.ones_like(theta))

    def to(self, device: torch.device) -> "LearningRates":
        tensors = self.is_layer, self.small, self.limits, self.factors
        wait = device.type == "cpu"
        return LearningRates(self.layers, *(v.to(device, non_blocking=not wait) for v in tensors))

    def adapted(
        self, parameters: Hyperparameters, theta: Tensor, effects: Tensor, gain: Tensor, steps: int
    ) -> "LearningRates":
        """Set the factors anew, without waiting for the device.

        Args:
            parameters: The tensors.
            theta: Their values.
            effects: How much each coordinate's step changes the loss, at a learning rate of one.
            gain: How far the loss has fallen. Like the effects, it is over the loss's scale.
            steps: The minibatches of the run, with this one.
        """
        each = torch.stack(torch._foreach_norm(list(parameters.parts(effects)), 1))
        share, small, limits = _share(self.layers), self.small, self.limits
        allowed = share * _MOST_EFFECT * gain.clamp(min=_LEAST_GAIN) / each
        if steps <= WARM_UP:
            sizes = share * _trusted(parameters, theta)
            small = small & (sizes * each < share * _LEAST_EFFECT) if steps == 1 else small
            raised = (share * _LEAST_EFFECT / each).nan_to_num_(0.0, 0.0).minimum(_GROWTH * limits)
            raised = raised.clamp(max=share * _MOST_FACTOR).clamp(min=1)
            limits = limits.where(small, sizes.where(self.is_layer, raised))
        # A small layer keeps what its first gradient allows. Before a sigmoid, a limit that
        # followed the gradient would feed itself, since larger weights saturate it.
        limits = (share * _MOST_EFFECT * _LEAST_GAIN / each).where(limits.isinf(), limits)
        pairs = zip(limits.minimum(allowed).nan_to_num(posinf=1.0), parameters.tensors, strict=True)
        factors = torch.cat([factor.expand(tensor.numel()) for factor, tensor in pairs])
        factors = factors if steps <= WARM_UP else (factors * self.factors).sqrt_()
        return replace(self, small=small, limits=limits, factors=factors)


def _share(layers: tuple[bool, ...]) -> float:
    return 1 / math.sqrt(max(1, sum(layers)))


def _trusted(parameters: Hyperparameters, theta: Tensor) -> Tensor:
    """Return the learning rate that each tensor's size would allow."""
    parts = list(parameters.parts(theta))
    ratios = [_TRUST_RATIO / math.sqrt(len(part) or 1) for part in parts]
    return torch.stack(torch._foreach_mul(torch._foreach_norm(parts), ratios))


def _rms(values: Tensor) -> Tensor:
    return values.square().mean().sqrt()
