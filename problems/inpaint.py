"""Inpainting of pixels lost at random, or by a mask."""

from dataclasses import dataclass

from maid_torch.imaging import Inpainting
from maid_torch.training import InverseConfig, Task, inverse_task


@dataclass
class Config(InverseConfig):
    """Learn a regulariser for inpainting. --config FILE reads these options from YAML."""

    kept: float = 0.5
    """The share of the pixels that is known."""
    mask: str | None = None
    """An image or .npy file that is 0 where pixels are missing, in place of a random mask."""


def build(config: Config) -> Task:
    config.require("noisy", not config.noisy, "unset, as the lost pixels are simulated")
    operator = Inpainting.from_file(config.mask) if config.mask else Inpainting(config.kept)
    return inverse_task(config, operator)
