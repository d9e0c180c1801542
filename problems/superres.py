"""Super-resolution."""

from dataclasses import dataclass

from maid_torch.imaging import Downsampling
from maid_torch.training import InverseConfig, Task, inverse_task


@dataclass
class Config(InverseConfig):
    """Learn a regulariser for super-resolution. --config FILE reads these options from YAML."""

    factor: int = 2
    """How many times longer each side of the result is."""


def build(config: Config) -> Task:
    config.require("noisy", not config.noisy, "unset, as the small images are simulated")
    return inverse_task(config, Downsampling(config.factor))
