"""Deblurring, of a Gaussian or a measured kernel."""

from dataclasses import dataclass

from maid_torch.imaging import Blur
from maid_torch.training import InverseConfig, Task, inverse_task


@dataclass
class Config(InverseConfig):
    """Learn a regulariser for deblurring. --config FILE reads these options from YAML."""

    blur: float = 1.5
    """The standard deviation of the Gaussian blur, in pixels."""
    kernel: str | None = None
    """An image or .npy file with a measured blur kernel, in place of the Gaussian."""
    real_borders: bool = True
    """With --kernel, let the scene go on beyond the frame, and do not mirror it."""


def build(config: Config) -> Task:
    if not config.kernel:
        return inverse_task(config, Blur(config.blur))
    task = inverse_task(config, blur := Blur.from_file(config.kernel, config.real_borders))
    task.data = [kernel[None] for kernel in blur.buffers()]
    return task
