"""Denoising with a convex ridge regulariser."""

from dataclasses import dataclass
from typing import ClassVar

from maid_torch.imaging import ConvexRidge, Reconstruction
from maid_torch.training import ImageConfig, Task, image_task, load_images


@dataclass
class Config(ImageConfig):
    """Learn a convex ridge denoiser. --config FILE reads these options from YAML."""

    default_patches: ClassVar[int] = 64

    patch_size: int = 48
    experts: int = 32
    """The channels of the last convolution, each with its own potential."""
    layers: int = 3
    """How many convolutions to compose. Those before the last have 4, 8, 16, ... channels."""
    kernel_size: int = 3
    """The side of each, an odd number."""
    symmetric: bool = True
    """Share each kernel among four orientations."""
    min_smoothing: float = 0.003
    """The least width of a potential. Less fits a little better, and solves slower."""


def build(config: Config) -> Task:
    config.require_range("layers", 1, 5)
    config.require_range("experts", 1, 1024)
    images = load_images(config)
    regularizer = ConvexRidge(
        [*(4 << i for i in range(config.layers - 1)), config.experts],
        config.kernel_size,
        symmetric=config.symmetric,
        min_smoothing=config.min_smoothing,
        channels=images.channels,
        sigma=images.sigma,
    )
    return image_task(config, images, Reconstruction(regularizer))
