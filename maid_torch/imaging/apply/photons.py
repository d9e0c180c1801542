"""Measurements that count photons: their likelihood, and the classical method for them."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.imaging.apply.measurement import Measurement
from maid_torch.imaging.files.picture import Scale
from maid_torch.imaging.holes import filled
from maid_torch.imaging.noise import Shot

_FAINT = 0.05  # of the mean. Below this the likelihood goes on as a parabola, so it is finite.


class Photons(NamedTuple):
    """Noise whose variance is in proportion to the signal plus ``dark``."""

    dark: float  # Read noise makes it positive, and a camera's offset negative.
    mean: float  # of the signal plus that

    @classmethod
    def of(cls, measurement: Measurement) -> "Photons":
        assert measurement.known is not None
        values = measurement.values.where(measurement.known, torch.nan)
        dark = 0.0
        if measurement.pictorial and (shot := Shot([values[0].cpu()], Scale(0, 1))).gain:
            dark = shot.offset / shot.gain
        # An offset that is estimated too large would clip the counts.
        dark = max(dark, -values.nan_to_num(torch.inf).min().item())
        return cls(dark, values.nanmean().item() + dark or 1.0)

    def misfit(self, predicted: Tensor, observed: Tensor) -> Tensor:
        """Return the Poisson data term, scaled to the curvature of squares at the mean."""
        counts, rates = (observed + self.dark).clamp(min=0), predicted + self.dark
        rates, below = (above := rates.clamp(min=_FAINT * self.mean)), rates - above
        terms = rates - counts * rates.log() + (1 - counts / rates) * below
        terms = terms + (counts + rates) * (below / rates).square() / 2
        return self.mean * terms.flatten(1).sum(1)


def richardson_lucy(measurement: Measurement, photons: Photons) -> Iterator[Tensor]:
    """Yield the iterates of Richardson (1972) and Lucy (1974), from a flat image."""
    operator, known, dark = measurement.operator, measurement.known, max(photons.dark, 0.0)
    assert known is not None
    counts, tiny = (measurement.values + dark).clamp(min=0) * known, 1e-6 * photons.mean
    seen = operator.adjoint(known.expand_as(counts).to(counts))
    unseen, x = seen <= 1e-3 * seen.max(), torch.full_like(seen, photons.mean)
    while True:
        x = x * (operator.adjoint(counts / (operator(x) + dark).clamp(min=tiny)) / seen)
        x = filled(x.clamp(min=0), ~unseen)
        yield x
