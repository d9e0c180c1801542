"""Sampling in the Fourier domain."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from maid_torch.imaging.cosine import fourier_filtered
from maid_torch.imaging.operators.base import ForwardOperator
from maid_torch.imaging.operators.inpainting import read_mask

_CENTRE = 10  # How fast a frequency stops counting as low, in cycles a pixel.


class FourierSampling(ForwardOperator):
    """Undersampled MRI: a pattern in [0, 1] weights the squared misfit at each frequency.

    So A is the orthonormal Fourier transform times the pattern's root. Were it times the pattern
    itself, a weight of zero would have no gradient and could never come back.

    A real image has the same information at opposite frequencies, so the pattern is made
    symmetric. What is observed is then a real image too, of which only the sampled frequencies
    count. For another image size the pattern is stretched over the same band.

    Calling it returns the weighted Fourier coefficients, their two parts along a last axis.

    Args:
        size: The side of the pattern, which is laid out as by ``torch.fft.fft2``.
        learn: Let ``pattern`` be trained. It starts with every frequency.
        in_full: Give a weight of 1 to each frequency whose own is above 0, as a scanner would.

    Example:
        >>> FourierSampling(8)(torch.rand(2, 1, 8, 8)).shape
        torch.Size([2, 1, 8, 8, 2])
    """

    any_size = True

    def __init__(self, size: int, learn: bool = False, in_full: bool = False) -> None:
        super().__init__()
        self.learn, self.in_full = learn, in_full
        self.pattern = nn.Parameter(torch.ones(size, size), requires_grad=learn)

    @staticmethod
    def from_file(path: str | os.PathLike[str]) -> "FourierSampling":
        """Return sampling by the mask in an image or ``.npy`` file, where 0 is not sampled.

        The zero frequency may be in the middle or in the corner: it is where the mask is denser.
        """
        mask = read_mask(path).float()
        layouts = torch.fft.ifftshift(mask), mask
        waves = [torch.fft.fftfreq(size).abs() for size in mask.shape]
        closeness = (-_CENTRE * waves[0][:, None].hypot(waves[1])).exp()
        pattern = max(layouts, key=lambda layout: (layout * closeness).sum().item())
        if not pattern.any():
            raise ValueError(f"{path} marks no frequency as sampled.")
        operator = MeasuredSampling(mask.shape)
        operator.pattern.copy_(pattern)
        return operator

    def with_mask(self, path: Path) -> "FourierSampling":
        return FourierSampling.from_file(path)

    def arguments(self) -> dict[str, Any]:
        return {"size": len(self.pattern), "learn": self.learn, "in_full": self.in_full}

    def weights(self, height: int, width: int) -> Tensor:
        """Return the weight of each frequency of an image of this size."""
        weights: Tensor = self.pattern
        for axis, size in enumerate((height, width)):
            if size != (own := self.pattern.shape[axis]):
                waves = torch.fft.fftfreq(size, device=weights.device) * own
                nearest = (waves.abs() + 0.499).floor() * waves.sign()  # Ties go towards zero.
                weights = weights.index_select(axis, nearest.long() % own)
        return (weights + weights.flip(0, 1).roll((1, 1), (0, 1))) / 2

    def _applied(self, height: int, width: int) -> Tensor:
        weights = self.weights(height, width)
        return weights.sign() if self.in_full else weights

    def forward(self, x: Tensor) -> Tensor:
        return torch.view_as_real(
            self._applied(*x.shape[2:]).sqrt() * torch.fft.fft2(x, norm="ortho")
        )

    def adjoint(self, y: Tensor) -> Tensor:
        weighted = self._applied(*y.shape[2:4]).sqrt() * torch.view_as_complex(y.contiguous())
        image: Tensor = torch.fft.ifft2(weighted, norm="ortho").real
        return image

    def simulate(self, x: Tensor, noise: Callable[[Tensor], Tensor]) -> Tensor:
        return noise(x)

    def gram(self, x: Tensor) -> Tensor:
        return fourier_filtered(x, self._applied(*x.shape[2:]))

    def misfit(self, x: Tensor, observed: Tensor) -> Tensor:
        return 0.5 * ((x - observed) * self.gram(x - observed)).sum((1, 2, 3))

    def misfit_gradient(self, x: Tensor, observed: Tensor) -> Tensor:
        return self.gram(x - observed)

    def measured(self, observed: Tensor) -> Tensor:
        return self.forward(observed)

    def first_guess(self, observed: Tensor) -> Tensor:
        return fourier_filtered(observed, self.weights(*observed.shape[2:]) > 0)

    def spectrum(self, x: Tensor) -> Tensor:
        height, width = x.shape[2:]
        weights = self._applied(2 * height, 2 * width)[:height]
        return (weights + weights.flip(1).roll(1, 1))[:, :width] / 2


class MeasuredSampling(FourierSampling):
    """A scanner's mask, of any shape, which need not be symmetric."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(1)
        self.pattern = nn.Parameter(torch.ones(tuple(shape)), requires_grad=False)

    def arguments(self) -> dict[str, Any]:
        return {"shape": list(self.pattern.shape)}

    def marked(self, image: Tensor, mask: Tensor | None) -> Tensor:
        """The real part of a zero-filled image has half of a frequency sampled on one side only."""
        weights = self.weights(*image.shape[1:]).to(image)
        return fourier_filtered(super().marked(image, mask), (weights > 0) / weights.clamp(min=0.5))
