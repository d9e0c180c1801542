"""The noise of a magnitude MRI: the size of a complex signal with white noise in both parts."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from maid_torch.imaging.files.picture import Scale
from maid_torch.imaging.noise.base import Noise
from maid_torch.imaging.noise.variances import variances

# The mean and the variance of the magnitude, for signals in units of σ.
_SIGNALS = np.concatenate([np.linspace(0, 10, 500, endpoint=False), np.geomspace(10, 1e4, 200)])
_HALVES = _SIGNALS**2 / 4
_BESSELS = [f(torch.from_numpy(_HALVES)).numpy() for f in (torch.special.i0e, torch.special.i1e)]
_MEANS = math.sqrt(math.pi / 2) * ((1 + 2 * _HALVES) * _BESSELS[0] + 2 * _HALVES * _BESSELS[1])
_VARIANCES = 2 + _SIGNALS**2 - _MEANS**2
_RATIOS = _MEANS / np.sqrt(_VARIANCES)

_NEAR = 0.08  # of the ratio that pure noise has
_BACKGROUND = 0.15  # the least share of the image
_ZEROS = 0.005  # the largest share of the pixels
_ALIKE = 1.25  # the factor within which the bins must agree on σ


class Rician(Noise):
    """It is denoised as white noise, and then the bias that lifts dark areas is taken out.

    Attributes:
        sigma: The level in each of the two parts.
        evident: Whether there is a background that looks like pure noise of this kind.
    """

    def __init__(self, images: Sequence[Tensor], scale: Scale, given: float | None = None) -> None:
        super().__init__(images, scale, given)
        self._zero = -scale.black / scale.span
        if any((image < self._zero - 1e-6).any() for image in images):
            raise ValueError(
                "Rician noise is that of magnitudes, but this image has negative values."
            )
        means, fine, _, counts = variances(images)
        self.sigma, self.evident = given, False
        if len(means) and not given:
            ratios = (means - self._zero) / np.sqrt(fine)
            levels = np.sqrt(fine / np.interp(ratios, _RATIOS, _VARIANCES))
            self.sigma = float(np.median(levels.repeat(counts.astype(int))))
            empty = np.abs(ratios / _RATIOS[0] - 1) < _NEAR
            alike = np.abs(np.log(levels / self.sigma)) < math.log(_ALIKE)
            background = counts[empty].sum() > _BACKGROUND * counts.sum()
            possible = ratios.min() > (1 - 2 * _NEAR) * _RATIOS[0]  # No signal is below zero.
            self.evident = bool(
                background and possible and 2 * alike[~empty].sum() > (~empty).sum()
            )

    @classmethod
    def is_evident(cls, images: Sequence[Tensor], scale: Scale) -> bool:
        """Whether grey images are magnitudes. White noise that was cut off has more zeros."""
        zero = -scale.black / scale.span
        if len(images[0]) > 1 or any((image < zero - 1e-6).any() for image in images):
            return False
        zeros = max((image <= zero + 1e-9).float().mean().item() for image in images)
        return zeros < _ZEROS and cls(images, scale).evident

    def level(self, image: Tensor) -> float | None:
        return self.sigma

    def describe(self) -> str:
        return "Rician noise"

    def inverted(self, denoised: Tensor) -> Tensor:
        if not self.sigma:
            return denoised
        means = (denoised.cpu().double().numpy() - self._zero) / self.sigma
        # The squares differ by a number between 1 and π/2, which interpolates well.
        gaps = np.interp(means, _MEANS, _MEANS**2 - _SIGNALS**2)
        signals = np.sqrt(np.maximum(np.maximum(means, 0) ** 2 - gaps, 0))
        return torch.from_numpy(self.sigma * signals + self._zero).to(denoised)
