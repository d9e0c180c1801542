"""Pairs to learn from: real ones of unequal exposure, or ones made from a noisy image."""

import math
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.imaging.files.picture import Scale
from maid_torch.imaging.noise import NOISES, Noise, estimate_sigma, identified, white_noise

_SAME_EXPOSURE = 0.1  # A gain nearer to one is left alone: clipped noise also lowers it a little.
_SIGNIFICANT = 6  # standard errors
_NO_NOISE = 1e-4
_ADDED = 0.5  # α: the input gets this much more noise, and the target 1/α as much


def matched(noisy: Tensor, clean: Tensor, path: Path, always: bool = False) -> tuple[Tensor, float]:
    """Bring a noisy image to the gain and offset of its clean one, and return the gain it had.

    Unless ``always``, an image that is near enough to them stays as it is, with a gain of 1.
    """
    x, y = clean.double().flatten(), noisy.double().flatten()
    if not (spread := x.std().item()) > 0:
        return noisy, 1.0
    gain = ((x - x.mean()).dot(y - y.mean()) / (len(x) - 1)).item() / spread**2
    offset, noise = (y - gain * x).mean().item(), (y - gain * x).std().item()
    doubt = _SIGNIFICANT * noise / (spread * math.sqrt(len(x)))
    unequal = abs(gain - 1) > max(_SAME_EXPOSURE, doubt)
    shifted = abs((y - x).mean().item()) > noise / 2 > _NO_NOISE
    if unequal and gain <= doubt:
        raise ValueError(
            f"{path} does not show the same scene as its clean image: their brightness is "
            "unrelated. Check that the two are aligned, and neither is inverted."
        )
    if not unequal and (gain <= doubt or not always):
        return (noisy - (y - x).mean().item() if shifted else noisy), 1.0
    return (noisy - offset) / gain, gain


class Unpaired(NamedTuple):
    """The noise of an image that has no clean version, and how to make that noise white."""

    kind: str
    noise: Noise
    shrink: int  # Noise whose grain is coarser than a pixel is white in a smaller image.
    sigma: float  # of the white noise, or zero if that cannot be told

    @classmethod
    def of(
        cls, image: Tensor, scale: Scale, kind: str, sigma: float | None, least_side: int
    ) -> "Unpaired":
        if kind == "auto":
            kind = "white" if sigma else identified([image], scale)
        noise = NOISES[kind]([image], scale)
        found = cls(kind, noise, max(1, min(noise.grain, min(image.shape[1:]) // least_side)), 0.0)
        pooled = kind in ("white", "camera")  # One level for all channels, as `recorrupted` adds.
        level = sigma or (estimate_sigma(found.whitened(image)) if pooled else noise.level(image))
        return found._replace(sigma=level or 0.0)

    def whitened(self, image: Tensor) -> Tensor:
        return F.avg_pool2d(self.noise.stabilised(image), self.shrink)


def recorrupted(noisy: Tensor, own: float, sigma: float, seed: list[int]) -> Tensor:
    """Make an input and a target with independent noises from an image whose noise is ``own``.

    The expected squared error against the target is that against the clean image plus a constant
    (Pang et al., Recorrupted-to-Recorrupted, CVPR 2021). Both are scaled about their mean, so that
    the input's noise is ``sigma``. The target comes first.
    """
    extra = own * white_noise(noisy.shape, seed).to(noisy)
    pair = torch.stack([noisy - extra / _ADDED, noisy + _ADDED * extra])
    return noisy.mean() + (pair - noisy.mean()) * (sigma / (own * math.hypot(1, _ADDED)))
