"""Denoising with an input-convex network, whose derivatives all come from autograd."""

from dataclasses import dataclass

from maid_torch.imaging import InputConvexNetwork, Reconstruction
from maid_torch.training import ImageConfig, Task, image_task, load_images


@dataclass
class Config(ImageConfig):
    """Learn an input-convex network that denoises. --config FILE reads these options from YAML."""

    default_fresh = True

    patch_size: int = 48
    width: int = 12
    """The channels of each layer."""
    kernel_size: int = 5
    """The side of the first layer's kernels, an odd number."""


def build(config: Config) -> Task:
    images = load_images(config)
    network = InputConvexNetwork(
        config.width, config.kernel_size, channels=images.channels, sigma=images.sigma
    )
    return image_task(config, images, Reconstruction(network))
