"""A few learned steps that denoise as well as minimising the energy does."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from maid_torch.imaging.regularizers.base import Spread
from maid_torch.imaging.ridges import ridge_sum
from maid_torch.imaging.ridges.base import Ridges
from maid_torch.lower.energy import differentiate


@dataclass(frozen=True, eq=False)
class Schedule:
    """Steps of gradient descent, each with its own four numbers.

    Attributes:
        steps: For each its size, its smoothing of the potential, its momentum and its pull
            towards the noisy image. The shape is ``(steps, 4)``, on the CPU.
        weights: The weights that they were fitted to, as :func:`flat_weights` gives them.
    """

    steps: Tensor
    weights: Tensor

    def suits(self, model: nn.Module) -> bool:
        """Whether the model has not been trained further since."""
        return torch.allclose(flat_weights(model), self.weights, rtol=1e-5, atol=1e-7)


def flat_weights(model: nn.Module) -> Tensor:
    return torch.cat([weights.detach().flatten() for weights in model.parameters()]).cpu().float()


def stepped(
    ridges: Ridges,
    steps: Sequence[Sequence[float]],
    noisy: Tensor,
    *thresholds: Tensor,
    spread: Spread | None = None,
) -> Tensor:
    """Take the steps on ``½‖x − noisy‖² + ridges(x)``. No value is read from the device.

    The result has a graph only if ``noisy`` has one, and the steps are then far slower.
    """
    x, move, shapes = noisy, torch.zeros_like(noisy), ridges.potential.shapes
    assert shapes is not None
    recorded = noisy.requires_grad and torch.is_grad_enabled()
    with torch.set_grad_enabled(recorded):
        for size, smoothing, momentum, pull in steps:
            # This widens the potential's tip. The slope's height and where it fades stay.
            smooth = replace(
                ridges,
                kernels=ridges.kernels / smoothing,
                gains=smoothing * ridges.gains,
                potential=replace(ridges.potential, shapes=smoothing * shapes),
            )
            if recorded:
                slope = differentiate(smooth.energies(x, *thresholds).sum(), x, create_graph=True)
            else:
                gradient = ridge_sum(smooth, x).gradient
                slope = spread(gradient, x) if spread else gradient(x, *thresholds)
            move = (momentum * move).sub_(slope.add(x - noisy, alpha=pull), alpha=size)
            x = x + move
    return x
