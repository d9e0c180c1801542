"""Parallel-beam CT from few views."""

from dataclasses import dataclass

from maid_torch.imaging import SimulatedScan
from maid_torch.training import InverseConfig, Task, inverse_task


@dataclass
class Config(InverseConfig):
    """Learn a regulariser for CT. --config FILE reads these options from YAML."""

    views: int = 12
    """The views of a patch, over 180 degrees. Use your scan's views × patch size / image size."""

    def validate(self) -> None:
        super().validate()
        self.require_range("views", 1, 4096)
        self.require_range("patch_size", 8, 512)
        self.require("noisy", not self.noisy, "unset, as the sinograms are simulated")


def build(config: Config) -> Task:
    return inverse_task(config, SimulatedScan(config.patch_size, config.views))
