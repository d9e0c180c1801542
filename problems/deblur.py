"""Deblurring."""

from dataclasses import dataclass

from maid_torch.imaging import Blur
from maid_torch.training import InverseConfig, Task, inverse_task


@dataclass
class Config(InverseConfig):
    """Learn a regulariser for deblurring. --config FILE reads these options from YAML."""

    blur: float = 1.5
    """The standard deviation of the Gaussian blur, in pixels."""


def build(config: Config) -> Task:
    return inverse_task(config, Blur(config.blur))
