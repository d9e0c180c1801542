"""Photon noise, whose variance grows in line with the signal, on top of a constant read noise."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy
from torch import Tensor

from maid_torch.imaging.files.picture import Scale
from maid_torch.imaging.noise.base import Noise
from maid_torch.imaging.noise.level import estimate_sigma
from maid_torch.imaging.noise.variances import variances
from maid_torch.solvers.rows import Array

_WHITE = 1.5  # Noise has less than this times the power of the fine frequencies in the middle ones.
_LEAST_BINS = 3
_SCATTER = 0.05  # A bin whose variance is off the line by more than this part counts for less.
_RISE = 2.0  # Shot noise is evident if the variance grows by this factor,
_CROOKED = 0.2  # along a line that it misses by less than this part.


class Shot(Noise):
    """``variance = gain · signal + offset``, stabilised by the generalised Anscombe transform.

    The transform is shifted and scaled to leave the mean brightness and its noise as they are. So
    it tends to the identity as the gain vanishes.

    Attributes:
        gain: The value of one photon.
        offset: The variance at zero. A sensor's bias makes it negative.
        evident: Whether the images clearly have such noise, and not white noise or only texture.
    """

    def __init__(self, images: Sequence[Tensor], scale: Scale, given: float | None = None) -> None:
        super().__init__(images, scale, given)
        self.gain, self.offset, self.evident, self._mean = 0.0, 0.0, False, 0.0
        table = variances(images)
        white = table.middle < _WHITE * table.fine  # Texture has lifted the others.
        means, fine, _, counts = (
            column[white if white.sum() >= _LEAST_BINS else ...] for column in table
        )
        if len(means) < _LEAST_BINS or not np.ptp(means):
            return
        places, weights = (means - means[0]) / np.ptp(means), (counts / counts.max()) ** 0.25

        def misfits(ends: Array) -> Array:
            logs: Array = weights * np.log(np.interp(places, [0, 1], np.exp(ends)) / fine)
            return logs

        fit = scipy.optimize.least_squares(
            misfits, np.log(fine[[0, -1]]), loss="soft_l1", f_scale=_SCATTER
        )
        dark, bright = np.exp(fit.x)
        if bright > dark:
            self.gain = float((bright - dark) / np.ptp(means))
            self.offset = float(dark - self.gain * means[0])
            self._mean = float(np.average(means, weights=counts))
            floor = min(image.nan_to_num(math.inf).min().item() for image in images)
            rival = min(
                np.linalg.norm(weights * np.log(v / fine)) for v in _clipped(means - floor, fine)
            )
            straight = np.linalg.norm(fit.fun) < min(rival, _CROOKED * np.linalg.norm(weights))
            self.evident = bool(bright > _RISE * dark and straight and white.mean() >= 0.5)

    @property
    def _sigma(self) -> float:
        return math.sqrt(self.gain * self._mean + self.offset + 3 / 8 * self.gain**2)

    def level(self, image: Tensor) -> float | None:
        return self._sigma if self.gain else estimate_sigma(image)

    def describe(self) -> str:
        if not self.gain:
            return "noise that does not grow with the signal"
        black, span = self.scale.black, self.scale.span
        gain, offset = self.gain * span, self.offset * span**2 - self.gain * span * black
        sign = "−" if offset < 0 else "+"
        return f"shot noise of variance {gain:.3g} × value {sign} {abs(offset):.3g}"

    def stabilised(self, image: Tensor) -> Tensor:
        if not self.gain:
            return image
        sigma = self._sigma
        excess = (image - self._mean).clamp_(min=-(sigma**2) / self.gain)
        roots = (self.gain * excess).add_(sigma**2).clamp_(min=0).sqrt_()
        return excess.mul_(2 * sigma).div_(roots.add_(sigma)).add_(self._mean)

    def inverted(self, denoised: Tensor) -> Tensor:
        """The closed form of the exact inverse (Mäkitalo and Foi, IEEE TIP 2013)."""
        if not self.gain:
            return denoised
        gain, sigma, root = self.gain, self._sigma, math.sqrt(1.5)
        darkest = (root * gain / 2 - sigma) * 2 * sigma / gain  # where no photon falls
        excess = (denoised - self._mean).clamp_(min=darkest)
        roots = excess * (gain / (2 * sigma)) + sigma
        faint = gain / 2 / roots  # one over Anscombe's value
        bias = 1 / 4 + faint * (root / 4 + faint * (-11 / 8 + faint * (5 / 8 * root)))
        return (
            excess.mul_(roots.add_(sigma)).div_(2 * sigma).add_(bias, alpha=gain).add_(self._mean)
        )


def _clipped(heights: Array, fine: Array) -> Iterator[Array]:
    """Yield the variances of white noise of several levels, at means so far above where it is cut.

    They also rise with the mean, at first.
    """
    signals = np.linspace(-4, 6, 101)
    kept, density = scipy.special.ndtr(signals), np.exp(-(signals**2) / 2) / math.sqrt(2 * math.pi)
    means = signals * kept + density
    shares = (signals**2 + 1) * kept + signals * density - means**2
    for variance in fine.max() * np.geomspace(0.5, 2, 29):
        yield variance * np.interp(heights / math.sqrt(variance), means, shares)
