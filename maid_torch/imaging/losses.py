"""Upper losses for images, each with the constants that its interval needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from maid_torch.imaging.metrics import ssim
from maid_torch.imaging.noise import white_noise
from maid_torch.lower.energy import AutogradEnergy

LossName = Literal["squared", "robust", "psnr", "ssim"]

_MSE_FLOOR = 1e-6  # caps the PSNR at 60 dB, which bounds its curvature
_POWER_ITERATIONS = 10
_SAFETY = 2.0


@dataclass(frozen=True)
class Loss:
    """A loss ``function(x, clean)``. Unless ``proven``, its Lipschitz constant is an estimate."""

    function: Callable[[Tensor, Tensor], Tensor]
    lipschitz: float | None
    convex: bool = False
    proven: bool = True


def make_loss(name: LossName, clean: Tensor) -> Loss:
    """Return the loss of this name for a batch of clean images."""
    match name:
        case "squared":
            return Loss(lambda x, clean: 0.5 * _squared_error(x, clean), 1.0, convex=True)
        case "robust":
            return Loss(lambda x, clean: 1 - 1 / (1 + _squared_error(x, clean)), 2.0)
        case "psnr":
            # The Hessian of log(‖e‖² + c) is largest at e = 0, where it is 2/c.
            return Loss(_negative_psnr, 20 / math.log(10) / (_MSE_FLOOR * clean[0].numel()))
        case "ssim":
            return Loss(_dissimilarity, _SAFETY * _curvature(_dissimilarity, clean), proven=False)
    raise ValueError(f"There is no loss {name!r}.")


def _squared_error(x: Tensor, clean: Tensor) -> Tensor:
    return (x - clean).square().sum((1, 2, 3))


def _negative_psnr(x: Tensor, clean: Tensor) -> Tensor:
    return 10 * (_squared_error(x, clean) / x[0].numel() + _MSE_FLOOR).log10()


def _dissimilarity(x: Tensor, clean: Tensor) -> Tensor:
    return 1 - ssim(x, clean)


def _curvature(function: Callable[[Tensor, Tensor], Tensor], clean: Tensor) -> float:
    """Return the largest Hessian norm at the clean images, by the power method."""
    largest = 0.0
    for images in clean.split(32):
        product = AutogradEnergy(function, "loss").hessian(images, images)
        v = white_noise(images.shape, 0).to(images)
        for _ in range(_POWER_ITERATIONS):
            v = product(v / torch.linalg.vector_norm(v))
        largest = max(largest, torch.linalg.vector_norm(v).item())
    return largest
