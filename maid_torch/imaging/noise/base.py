"""What a noise model is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from maid_torch.imaging.files.picture import Scale


class Noise(ABC):
    """A kind of noise, fitted to some images of shape ``(C, H, W)`` that share it.

    The denoisers are for white noise. So an image is first *stabilised*, which makes its noise
    about white, then denoised at a *level*, and then brought back.

    Args:
        images: With 0 for black and 1 for white.
        scale: The units that they had before.
        given: The level, if it is known.

    Attributes:
        grain: The distance in pixels beyond which the noise is independent.
    """

    grain = 1

    def __init__(self, images: Sequence[Tensor], scale: Scale, given: float | None = None) -> None:
        self.scale, self.given = scale, given

    @abstractmethod
    def level(self, image: Tensor) -> float | None:
        """Return the level to denoise ``image`` at once it is stabilised, if that can be told."""

    @abstractmethod
    def describe(self) -> str:
        """Say what was found, in the units of the scale."""

    def stabilised(self, image: Tensor) -> Tensor:
        return image

    def inverted(self, denoised: Tensor) -> Tensor:
        """Return the signal whose stabilised, noisy image has this mean."""
        return denoised
