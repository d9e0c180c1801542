"""Noise: drawing it, measuring it, and a model of each kind that instruments make."""

from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from maid_torch.imaging.files.picture import Scale
from maid_torch.imaging.noise.base import Noise
from maid_torch.imaging.noise.camera import Camera, is_from_camera
from maid_torch.imaging.noise.drawing import gaussian_noise, white_noise
from maid_torch.imaging.noise.level import estimate_sigma
from maid_torch.imaging.noise.rician import Rician
from maid_torch.imaging.noise.shot import Shot
from maid_torch.imaging.noise.white import White

__all__ = [
    "NOISES",
    "Camera",
    "Noise",
    "NoiseName",
    "Rician",
    "Shot",
    "White",
    "estimate_sigma",
    "gaussian_noise",
    "identified",
    "white_noise",
]

NoiseName = Literal["auto", "white", "shot", "camera", "rician"]
NOISES: dict[str, type[Noise]] = {"white": White, "shot": Shot, "camera": Camera, "rician": Rician}


def identified(images: Sequence[Tensor], scale: Scale, iso: float | None = None) -> str:
    """Name the noise that the images share. Without clear evidence of another, it is white."""
    if is_from_camera(images[0], iso):
        return "camera"
    if Rician.is_evident(images, scale):
        return "rician"
    return "shot" if Shot(images, scale).evident else "white"
