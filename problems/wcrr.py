"""Denoising with a weakly convex ridge regulariser, such as photo-grey."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from maid_torch import load_model
from maid_torch.imaging import Reconstruction, WeaklyConvexRidge
from maid_torch.training import ImageConfig, Task, image_task, load_images


@dataclass
class Config(ImageConfig):
    """Learn a weakly convex ridge denoiser. --config FILE reads these options from YAML."""

    default_patches: ClassVar[int] = 512

    patch_size: int = 48
    experts: int = 96
    """The number of filters, a multiple of 8: each kernel serves in eight orientations."""
    kernel_size: int = 11
    """Their side, an odd number."""
    concavity: float = 0.99
    """How far from convex the model may be, below 1. Less is faster, and a little worse."""
    start: str | None = None
    """A model to start from, such as photo-grey. It brings its own shape and colours."""

    def validate(self) -> None:
        if self.start:
            shape = load_model(self.start).arguments()
            self.color = self.color or shape["channels"] == 3
            for name in ("experts", "kernel_size", "concavity"):
                if getattr(self, name) == getattr(Config, name):
                    setattr(self, name, shape.get(name, getattr(self, name)))
            if Path(self.start).exists():
                self.start = str(Path(self.start).absolute())
        super().validate()
        self.require_range("experts", 1, 1024)


def build(config: Config) -> Task:
    images = load_images(config)
    regularizer = WeaklyConvexRidge(
        config.experts,
        config.kernel_size,
        concavity=config.concavity,
        channels=images.channels,
        sigma=images.sigma,
    )
    if config.start:
        regularizer.start_from(load_model(config.start))
    return image_task(config, images, Reconstruction(regularizer))
