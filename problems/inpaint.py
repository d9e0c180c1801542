"""Inpainting of pixels lost at random."""

from dataclasses import dataclass

from maid_torch.imaging import Inpainting
from maid_torch.training import InverseConfig, Task, inverse_task


@dataclass
class Config(InverseConfig):
    """Learn a regulariser for inpainting. --config FILE reads these options from YAML."""

    kept: float = 0.5
    """The share of the pixels that is known."""


def build(config: Config) -> Task:
    config.require("noisy", not config.noisy, "unset, as the lost pixels are simulated")
    return inverse_task(config, Inpainting(config.kept))
