"""A weakly convex ridge regulariser whose thresholds a network sets for each image."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from maid_torch.imaging.regularizers.base import Regularizer
from maid_torch.imaging.regularizers.schedule import Schedule, flat_weights
from maid_torch.imaging.regularizers.thresholds import Pilot, ThresholdNetwork
from maid_torch.imaging.regularizers.weakly_convex import ORIENTATIONS, WeaklyConvexRidge
from maid_torch.imaging.ridges.base import Ridges

_PIXELS = {True: 2**16, False: 2**20}  # that the network takes at once, on a CPU or not


class AdaptiveRidge(WeaklyConvexRidge):
    """A :class:`WeaklyConvexRidge` with a threshold for each filter and place, set by a network.

    A response u with the threshold t counts as ``t² ψ(u / t)``. A high threshold smooths the
    response away, and a low one keeps it. The network sees only the guide, and no threshold changes
    the range of the curvature, so denoising has ``mu = 1 - concavity`` whatever its weights are.
    A new model has all thresholds at one. Calling it with images and what ``prepare`` made of their
    guides returns an energy for each image.

    Args:
        experts: The number of filters. Each learned kernel serves in eight orientations.
        kernel_size: Their side, which must be odd.
        width: The channels of the network's hidden layers, a multiple of 8.
        depth: The number of those layers.
        concavity: ρ, below 1.
        channels: 1 for grey images, 3 for colour.
        sigma: The noise level that the regulariser is meant for.

    Example:
        >>> model, noisy = AdaptiveRidge(16, 5, width=8, depth=1), torch.rand(2, 1, 20, 20)
        >>> (thresholds,) = model.prepare(noisy)
        >>> thresholds.shape, model(noisy, thresholds).shape
        (torch.Size([2, 16, 10, 10]), torch.Size([2]))
    """

    def __init__(
        self,
        experts: int = 96,
        kernel_size: int = 11,
        *,
        width: int = 64,
        depth: int = 6,
        concavity: float = 0.99,
        channels: int = 1,
        sigma: float = 0.1,
    ) -> None:
        super().__init__(experts, kernel_size, concavity=concavity, channels=channels, sigma=sigma)
        if not 1 <= width <= 1024 or width % ORIENTATIONS:
            raise ValueError(f"`width` must be a multiple of 8 from 8 to 1024, not {width}.")
        if not 0 <= depth <= 16:
            raise ValueError(f"`depth` must be from 0 to 16, not {depth}.")
        self.network = ThresholdNetwork(experts // ORIENTATIONS, width // ORIENTATIONS, depth)
        self.pilot = Pilot(experts, channels, kernel_size, concavity)
        if not self.raw_kernels.is_meta:
            self.pilot.adopt(self.ridges(), sigma)

    def arguments(self) -> dict[str, Any]:
        width = ORIENTATIONS * len(self.network.first.weight)
        return super().arguments() | {"width": width, "depth": len(self.network.layers)}

    def start_from(self, other: Regularizer) -> None:
        """Become equal to a ``WeaklyConvexRidge`` or an ``AdaptiveRidge`` of the same shape.

        It returns nothing. The noise level and the concavity stay as they are.
        """
        self._require_shape(other, "experts", "kernel_size", "channels")
        assert isinstance(other, WeaklyConvexRidge)
        if isinstance(other, AdaptiveRidge):
            self._require_shape(other, "width", "depth")
            self.load_state_dict(other.state_dict())
        else:
            self.load_state_dict(other.state_dict(), strict=False)
            self.pilot.adopt(self.ridges(), self.sigma)
            self.network.silence()
        if other.schedule and other.scheduled:
            self.schedule = Schedule(other.schedule.steps, flat_weights(self))

    def ridges(self) -> Ridges:
        return replace(super().ridges(), adaptive=True)

    def prepare(self, guide: Tensor) -> tuple[Tensor, ...]:
        """Return the thresholds: one for each image, filter and cell of 2×2 pixels."""
        self.check(guide)
        # The network's maps are far larger than its result, so few exist at a time. `split` would
        # look like a loop that pairs samples with a list, which is tested on the whole set at once.
        count, total = max(1, _PIXELS[guide.is_cpu] // guide.shape[2:].numel()), len(guide)
        guides = (guide.narrow(0, i, min(count, total - i)) for i in range(0, total, count))
        pieces = [self.network(*self.pilot.features(each / self.sigma)) for each in guides]
        return (pieces[0] if len(pieces) == 1 else torch.cat(pieces),)

    def guiding_prior(self) -> Regularizer:
        """Return the model that this one started from, which needs no guide."""
        return self.pilot

    def _thresholds(self, prepared: Sequence[Tensor]) -> Tensor:
        if not prepared:
            raise TypeError(
                "An AdaptiveRidge needs its thresholds: call `model(x, *model.prepare(guide))`, "
                "where the guide is the noisy image."
            )
        return prepared[0]
