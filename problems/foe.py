"""Denoising with a convex Field of Experts."""

import math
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
        start_as_the_paper(regularizer, large=config.paper == "zero-mean")
    return image_task(config, images, Reconstruction(regularizer))


@torch.no_grad()
def start_as_the_paper(regularizer: FieldOfExperts, large: bool) -> None:
    """Follow the paper, and its authors' code where it is silent. docs/paper.md says which."""
    regularizer.log_scale.fill_(-3.0)
    regularizer.log_weights.fill_(-3.0)
    regularizer.log_smoothing.fill_(-3.5)
    kernels = regularizer.raw_kernels.normal_()
    if large:
        regularizer.log_scale.sub_(math.log(2))  # Their regulariser has a factor of ½.
        kernels *= kernels.shape[-1] ** -0.5  # Xavier's deviation for a square matrix
        kernels -= kernels.mean((2, 3), keepdim=True)
