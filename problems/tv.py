"""Denoising with smoothed total variation."""

from dataclasses import dataclass

from maid_torch.imaging import Reconstruction, TotalVariation
from maid_torch.training import ImageConfig, Task, image_task, load_images


@dataclass
class Config(ImageConfig):
    """Learn the weight and smoothing of TV. --config FILE reads these options from YAML."""

    isotropic: bool = True
    """Take one root for each pixel, and not one for each difference."""


def build(config: Config) -> Task:
    images = load_images(config)
    regularizer = TotalVariation(config.isotropic, channels=images.channels, sigma=images.sigma)
    return image_task(config, images, Reconstruction(regularizer))
