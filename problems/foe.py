"""Denoising with a convex Field of Experts."""

from dataclasses import dataclass

from maid_torch.imaging import FieldOfExperts, Reconstruction
from maid_torch.training import ImageConfig, Task, image_task, load_images


@dataclass
class Config(ImageConfig):
    """Learn a Field of Experts that denoises. --config FILE reads these options from YAML."""

    experts: int = 30
    """The number of kernels."""
    kernel_size: int = 7
    """Their side, an odd number."""
    min_smoothing: float = 0.003
    """The least smoothing of the absolute value. Less fits a little better, and solves slower."""


def build(config: Config) -> Task:
    images = load_images(config)
    regularizer = FieldOfExperts(
        config.experts,
        config.kernel_size,
        min_smoothing=config.min_smoothing,
        channels=images.channels,
        sigma=images.sigma,
    )
    return image_task(config, images, Reconstruction(regularizer))
