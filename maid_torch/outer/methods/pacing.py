"""How far each tensor moves in a minibatch, so that one rate suits logarithms and networks alike.

A layer has no unit but its own size, so it moves by a part of that. And noisy moves hold the loss
up by about as much as each of them changes it, so no tensor may change it by more than a part of
what the run has gained. A model that starts out good is therefore moved gently.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from maid_torch.outer.methods.layers import find_layers, orthogonalised, size_of
from maid_torch.outer.parameters import Parameters

WARM_UP = 16
"""The first minibatches of a run, in each of which the paces are set anew."""

# These are for a rate of one, and the first rate is a thirtieth of that. The effects of several
# layers add up as noise does, so the first four are divided by the root of their number.
_SIZE = 12.0  # a layer's pace, over the size of its weights
_SHARE = 48.0  # The most that a pace may change the loss, over what the run has gained.
_TIMID = 0.1  # A pace is too small if it changes the loss by less than this part of its scale.
_HASTE = 3.0  # That of a tensor which is no layer then grows from one, up to this.
_LEAST_GAIN = 0.01  # of that scale
_GROWTH = 2  # The most that a limit grows at a time, unless it follows a size.
_STEP = 3**-0.5  # the size of Adam's direction under noise, which a layer's is given as well


@dataclass(frozen=True, eq=False)
class Paces:
    """What each tensor's direction is multiplied by, in its units. All of it is on θ's device."""

    layers: tuple[bool, ...]
    follows: Tensor  # the same as a tensor
    small: Tensor  # which layers started too small for their size to be a guide
    limits: Tensor  # the most that each tensor's pace can be
    factors: Tensor  # the paces themselves, one for each coordinate

    @classmethod
    def starting(cls, parameters: Parameters, theta: Tensor) -> "Paces":
        """Return those of a first round. What has no size to go by starts with the limit one."""
        layers = find_layers(parameters, theta)
        follows = torch.tensor(layers, device="cpu")
        sizes = _part(layers) * _sizes(parameters, theta) * follows
        # One layer that is too small makes all look timid. The first minibatch tries the smallest.
        raw = _sizes(parameters, theta * parameters.units).where(follows, math.inf)
        small = follows & (raw == raw.min())
        return cls(layers, follows, small, sizes.where(sizes > 0, 1.0), torch.ones_like(theta))

    def direction(self, parameters: Parameters, adam: Tensor, momentum: Tensor) -> Tensor:
        """Return Adam's direction, with each layer's part replaced in place."""
        parts = parameters.parts(adam), parameters.parts(momentum)
        for layer, tensor, part, mean in zip(self.layers, parameters.tensors, *parts, strict=True):
            if layer and 1 < len(tensor) < tensor.numel():
                matrix = mean.view(len(tensor), -1)
                matrix = matrix if tensor.dtype == matrix.dtype else matrix.float()
                torch.mul(orthogonalised(matrix), _STEP, out=part.view(matrix.shape))
        return adam

    def adapted(
        self, parameters: Parameters, theta: Tensor, effects: Tensor, gain: Tensor, steps: int
    ) -> "Paces":
        """Set the paces anew, without waiting for the device.

        Args:
            parameters: The tensors.
            theta: Their values.
            effects: How much each coordinate's move changes the loss, at a pace of one.
            gain: How far the loss has fallen. Like the effects, it is over the loss's scale.
            steps: The minibatches of the run, with this one.
        """
        each = torch.stack([part.sum() for part in parameters.parts(effects)])
        part, small, limits = _part(self.layers), self.small, self.limits
        allowed = part * _SHARE * gain.clamp(min=_LEAST_GAIN) / each
        if steps <= WARM_UP:
            sizes = part * _sizes(parameters, theta)
            small = small & (sizes * each < part * _TIMID) if steps == 1 else small
            hasty = (part * _TIMID / each).nan_to_num_(0.0, 0.0).minimum(_GROWTH * limits)
            limits = sizes.where(self.follows, hasty.clamp(max=part * _HASTE).clamp(min=1))
        limits = allowed.nan_to_num(0.0, 1.0).minimum(_GROWTH * self.limits).where(small, limits)
        pairs = zip(limits.minimum(allowed), parameters.tensors, strict=True)
        factors = torch.cat([pace.expand(tensor.numel()) for pace, tensor in pairs])
        factors = factors if steps <= WARM_UP else (factors * self.factors).sqrt_()
        return replace(self, small=small, limits=limits, factors=factors)


def _part(layers: tuple[bool, ...]) -> float:
    return 1 / math.sqrt(max(1, sum(layers)))


def _sizes(parameters: Parameters, theta: Tensor) -> Tensor:
    return _SIZE * torch.stack([size_of(part) for part in parameters.parts(theta)])
