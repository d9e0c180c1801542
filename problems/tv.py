"""Denoising with smoothed total variation."""

from dataclasses import dataclass

from maid_torch.imaging import Reconstruction, TotalVariation
from maid_torch.training import ImageConfig, Task, image_task, load_images


@dataclass
class Config(ImageConfig):
    """Learn the weight and smoothing of TV. --config FILE reads these options from YAML."""

    isotropic: bool = True
    """Use the length of each pixel's gradient, and not its two parts separately."""


def build(config: Config) -> Task:
    images = load_images(config)
    regularizer = TotalVariation(config.isotropic, channels=images.channels, sigma=images.sigma)
    return image_task(config, images, Reconstruction(regularizer))
