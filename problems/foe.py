"""Denoising with a convex Field of Experts."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import torch

from maid_torch.imaging import FieldOfExperts, Reconstruction
from maid_torch.training import ImageConfig, Task, image_task, load_images


@dataclass
class Config(ImageConfig):
    """Learn a Field of Experts that denoises. --config FILE reads these options from YAML."""

    default_patches: ClassVar[int] = 160

    budget: float = 65
    experts: int = 30
    """The number of kernels."""
    kernel_size: int = 7
    """Their side, an odd number."""
    min_smoothing: float = 0.003
    """The least smoothing of the absolute value. Less fits a little better, and solves slower."""
    paper: Literal["no", "gaussian", "zero-mean"] = "no"
    """Use the paper's form of the model, and start from kernels of this kind."""

    def validate(self) -> None:
        super().validate()
        self.require_range("experts", 1, 1024)
        free = self.paper != "no" and self.min_smoothing not in (0, Config.min_smoothing)
        self.require("min_smoothing", not free, "left alone with `paper`, which has none")


def build(config: Config) -> Task:
    images = load_images(config)
    regularizer = FieldOfExperts(
        config.experts,
        config.kernel_size,
        normalize=config.paper == "no",
        min_smoothing=config.min_smoothing if config.paper == "no" else 0.0,
        channels=images.channels,
        sigma=images.sigma,
    )
    if config.paper != "no":
        with torch.no_grad():
            for weights in (
                regularizer.log_scale,
                regularizer.log_weights,
                regularizer.log_smoothing,
            ):
                weights.fill_(-3.0)
            kernels = regularizer.raw_kernels.normal_()
            if config.paper == "zero-mean":
                kernels -= kernels.mean((2, 3), keepdim=True)
    return image_task(config, images, Reconstruction(regularizer))
