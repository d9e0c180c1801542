"""Undersampled MRI, with a learned sampling pattern or a fixed one."""

from dataclasses import dataclass
from typing import Literal

import torch

from maid_torch.imaging import FourierSampling
from maid_torch.training import InverseConfig, Task, inverse_task


@dataclass
class Config(InverseConfig):
    """Learn which frequencies to sample. --config FILE reads these options from YAML."""

    pattern: Literal["learned", "random", "lowpass"] = "learned"
    """How the sampled frequencies are chosen."""
    sparsity: float | None = None
    """The price of a frequency in a learned pattern, in units of the loss. By default 0.001."""
    density: float | None = None
    """The share of the frequencies in a fixed pattern. By default 0.25."""

    def validate(self) -> None:
        super().validate()
        unused = "density" if self.pattern == "learned" else "sparsity"
        self.require(unused, getattr(self, unused) is None, f"unset for a {self.pattern} pattern")
        self.require("sparsity", self.sparsity is None or self.sparsity > 0, "positive")
        self.require("density", self.density is None or 0 < self.density <= 1, "above 0, at most 1")


def build(config: Config) -> Task:
    size = config.patch_size
    operator = FourierSampling(size, learn=config.pattern == "learned")
    if config.pattern != "learned":
        waves = torch.fft.fftfreq(size)
        cost = waves[:, None].hypot(waves)
        if config.pattern == "random":  # It keeps the very centre, as random MRI patterns do.
            draw = torch.rand(size, size)
            cost = torch.where(cost > 0.04, draw + draw.flip(0, 1).roll((1, 1), (0, 1)), 0.0)
        operator.pattern.copy_(cost <= cost.quantile(config.density or 0.25))
        return inverse_task(config, operator)

    def penalty() -> torch.Tensor:
        """Price each weight by p(2 − p), which is concave and so favours 0 and 1."""
        weights = operator.weights(size, size)
        return (config.sparsity or 1e-3) * (weights * (2 - weights)).sum()

    with torch.no_grad():
        operator.pattern.fill_(0.7)
    task = inverse_task(config, operator, penalty=penalty)
    others = [p for p in task.model.parameters() if p is not operator.pattern]
    task.groups = [{"params": [operator.pattern], "bounds": (0.0, 1.0)}, {"params": others}]
    return task
