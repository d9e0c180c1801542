"""Noise of one level that is independent from pixel to pixel."""

import math

from torch import Tensor

from maid_torch.imaging.noise.base import Noise
from maid_torch.imaging.noise.level import estimate_sigma

_UNEQUAL = 1.25  # The estimates of equal channels differ by less than this factor.


class White(Noise):
    """Each image has its own level. Where its channels differ, that is their root mean square."""

    def level(self, image: Tensor) -> float | None:
        if levels := unequal_levels(image):
            return math.sqrt(sum(level**2 for level in levels) / len(levels))
        return estimate_sigma(image)

    def describe(self) -> str:
        return "white noise"


def unequal_levels(image: Tensor) -> list[float]:
    """Return the level of each channel if they clearly differ, and else nothing."""
    levels = [estimate_sigma(plane) or 0.0 for plane in image.split(1)] if len(image) > 1 else [0.0]
    return levels if max(levels) > _UNEQUAL * min(levels) > 0 else []
