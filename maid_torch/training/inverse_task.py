"""What the inverse problems share: a choice of regulariser, and the damping."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from maid_torch.imaging.operators import ForwardOperator, Physics
from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.imaging.regularizers import REGULARIZERS
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.image_data import load_images
from maid_torch.training.image_task import image_task
from maid_torch.training.task import Task


@dataclass
class InverseConfig(ImageConfig):
    """Options of the inverse problems."""

    default_sigma: ClassVar[float] = 0.03

    budget: float = 3000
    sigma: float | None = None
    """The level of the simulated noise, with 1 for white."""
    patch_size: int = 48
    regularizer: Literal["tv", "foe", "crr", "icnn", "wcrr"] = "foe"
    """The regulariser to learn, at its default size. wcrr is not convex, and is refused here."""
    damping: float = 1e-3
    """The pull towards mid-grey that makes the problem strongly convex: it is mu."""


def inverse_task(config: InverseConfig, operator: ForwardOperator | Physics) -> Task:
    """Return the task of learning the configured regulariser for ``operator``."""
    images = load_images(config)
    regularizer = REGULARIZERS[config.regularizer](channels=images.channels, sigma=images.sigma)
    model = Reconstruction(regularizer, operator, config.damping)
    return image_task(config, images, model)
