"""Undersampled MRI with a given sampling pattern."""

from dataclasses import dataclass
from pathlib import Path

import torch

from maid_torch.imaging import FourierSampling, load_reconstruction
from maid_torch.training import InverseConfig, Task, inverse_task


@dataclass
class Config(InverseConfig):
    """Learn a regulariser for MRI. --config FILE reads these options from YAML."""

    pattern: str = "lowpass"
    """lowpass, random, or the run folder of a pattern from `maid-torch train sampling`."""
    density: float = 0.25
    """The share of the frequencies to sample. A learned pattern keeps its largest weights."""
    mask: str | None = None
    """An image or .npy file that is 0 where a frequency is not sampled, in place of --pattern."""

    def validate(self) -> None:
        super().validate()
        self.require("density", 0 < self.density <= 1, "above 0 and at most 1")
        if self.pattern not in ("lowpass", "random"):
            saved = Path(self.pattern).is_dir() or self.pattern.endswith(".pt")
            rule = "lowpass, random or a run folder (a file of a mask goes in --mask)"
            self.require("pattern", saved and Path(self.pattern).exists(), rule)
            self.pattern = str(Path(self.pattern).absolute())


def build(config: Config) -> Task:
    operator = FourierSampling.from_file(config.mask) if config.mask else sampling(config)
    task = inverse_task(config, operator)
    task.data = [operator.pattern]
    return task


def sampling(config: Config) -> FourierSampling:
    size = config.patch_size
    waves = torch.fft.fftfreq(size)
    cost = waves[:, None].hypot(waves)
    if config.pattern == "random":  # It keeps the very centre, as random MRI patterns do.
        draw = torch.rand(size, size)
        cost = torch.where(cost > 0.04, draw + draw.flip(0, 1).roll((1, 1), (0, 1)), 0.0)
    elif config.pattern != "lowpass":
        learned = load_reconstruction(config.pattern).operator
        if not isinstance(learned, FourierSampling):
            raise ValueError(f"{config.pattern} holds no sampling pattern.")
        cost = 1 / learned.weights(size, size).detach().float()
    threshold = cost.quantile(config.density, interpolation="lower")
    operator = FourierSampling(size)
    operator.pattern.copy_((cost <= threshold) & cost.isfinite())
    return operator
