"""Denoising with total variation whose weight a small network sets for each pixel."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from maid_torch.imaging import Reconstruction, Regularizer
from maid_torch.training import ImageConfig, Task, image_task, load_images


class WeightedTV(Regularizer):
    def __init__(self, channels: int = 1, sigma: float = 0.1, width: int = 16) -> None:
        super().__init__(channels, sigma)
        self.network = nn.Sequential(
            nn.Conv2d(channels, width, 5, padding=2, padding_mode="replicate"),
            nn.SiLU(),
            nn.Conv2d(width, width, 3, padding=1, padding_mode="replicate"),
            nn.SiLU(),
            nn.Conv2d(width, 1, 1),
        )

    def prepare(self, guide: Tensor) -> tuple[Tensor, ...]:
        detail = guide - nn.functional.avg_pool2d(guide, 7, 1, 3, count_include_pad=False)
        return (2 * self.sigma * self.network(detail / self.sigma).sigmoid(),)

    def forward(self, x: Tensor, weights: Tensor) -> Tensor:
        down, across = x.diff(dim=2, append=x[:, :, -1:]), x.diff(dim=3, append=x[..., -1:])
        squares = (down.square() + across.square()).sum(1, keepdim=True)
        return (weights * torch.sqrt(squares + (self.sigma / 10) ** 2)).sum((1, 2, 3))


@dataclass
class Config(ImageConfig):
    """Learn a network that weighs total variation. --config FILE reads these options from YAML."""

    default_patches = 256
    default_fresh = True
    patch_size: int = 32
    budget: float = 600
    width: int = 16
    """The channels of the network's hidden layers."""


def build(config: Config) -> Task:
    config.require_range("width", 1, 512)
    images = load_images(config)
    regularizer = WeightedTV(images.channels, images.sigma, config.width)
    return image_task(config, images, Reconstruction(regularizer))
