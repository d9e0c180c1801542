"""A few learned steps that denoise as well as minimising the energy does."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from maid_torch.imaging.regularizers.base import Spread
from maid_torch.imaging.ridges import ridge_sum
from maid_torch.imaging.ridges.base import Ridges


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


@torch.no_grad()
def stepped(ridges: Ridges, steps: Tensor, noisy: Tensor, spread: Spread | None = None) -> Tensor:
    """Take the steps on ``½‖x − noisy‖² + ridges(x)``. No value is read from the device."""
    x, move, shapes = noisy.clone(), torch.zeros_like(noisy), ridges.potential.shapes
    assert shapes is not None
    for size, smoothing, momentum, pull in steps.tolist():
        # This widens the potential's tip. The slope's height and where it fades stay.
        potential = replace(ridges.potential, shapes=smoothing * shapes)
        smooth = Ridges(
            ridges.kernels / smoothing, smoothing * ridges.gains, potential, ridges.mirrored
        )
        slopes = ridge_sum(smooth, x).gradient
        gradient = (spread(slopes, x) if spread else slopes(x)).add_(x - noisy, alpha=pull)
        x += move.mul_(momentum).sub_(gradient, alpha=size)
    return x
