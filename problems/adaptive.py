"""Denoising with ridges whose thresholds a network sets for each image: the best denoiser here."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor

from maid_torch import load_model
from maid_torch.imaging import AdaptiveRidge, Reconstruction, WeaklyConvexRidge
from maid_torch.training import ImageConfig, Task, image_task, load_images


@dataclass
class Config(ImageConfig):
    """Learn a network that adapts a ridge denoiser. --config FILE reads these options from YAML."""

    default_patches: ClassVar[int] = 160
    default_fresh: ClassVar[bool] = True

    patch_size: int = 48
    budget: float = 300
    start: str | None = None
    """A wcrr or adaptive model to start from. By default photo-grey or photo-color."""
    width: int = 64
    """The channels of the network's hidden layers, a multiple of 8."""
    depth: int = 6
    """The number of those layers."""
    learn_filters: bool = True
    """Learn the filters and their potentials as well as the network."""
    any_level: bool = True
    """With simulated noise, vary the contrast of half the patches, as other noise levels would."""

    def validate(self) -> None:
        self.start = self.start or ("photo-color" if self.color else "photo-grey")
        if not isinstance(start := load_model(self.start), WeaklyConvexRidge):
            raise ValueError(f"The model to start from is a {type(start).__name__}, not a wcrr.")
        self.color = self.color or start.channels == 3
        for name in ("width", "depth"):
            if getattr(self, name) == getattr(Config, name):
                setattr(self, name, start.arguments().get(name, getattr(self, name)))
        if Path(self.start).exists():
            self.start = str(Path(self.start).absolute())
        super().validate()


def with_contrasts(patches: Tensor, numbers: Tensor) -> Tensor:
    """Multiply every other patch by a factor from 0.4 to 12.

    A model is applied at another noise level by scaling the image. A network that has seen only
    one level would then meet responses far stronger than any that it knows.
    """
    evenly = numbers.double() * math.sqrt(2) % 1
    return patches * (0.4 * 30**evenly).where(numbers % 2 == 1, 1.0).view(-1, 1, 1, 1).to(patches)


def build(config: Config) -> Task:
    assert config.start is not None
    images, start = load_images(config), load_model(config.start)
    start.sigma = images.sigma
    if config.any_level and images.noisy is None:
        images = images.transformed(with_contrasts)
    ours: dict[str, Any] = {"channels": images.channels, "sigma": images.sigma}
    size: dict[str, Any] = {"width": config.width, "depth": config.depth}
    regularizer = AdaptiveRidge(**start.arguments() | ours | size)
    regularizer.start_from(start)
    regularizer.requires_grad_(config.learn_filters).network.requires_grad_()
    return image_task(config, images, Reconstruction(regularizer), start=start)
