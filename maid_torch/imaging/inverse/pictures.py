"""Deblurring and inpainting pictures of any size with a denoiser's regulariser."""

import itertools

import torch
from torch import Tensor

from maid_torch.imaging.holes import filled
from maid_torch.imaging.inverse import prior
from maid_torch.imaging.inverse.interface import Reconstructed, reconstructed
from maid_torch.imaging.inverse.measurements import Measurements, white_of
from maid_torch.imaging.operators import ForwardOperator
from maid_torch.imaging.regularizers import Regularizer
from maid_torch.imaging.tiles import MARGIN, tiles

_TILE = 672
_CROP = 256  # The weight is learned on a square of this side,
_PLACES = 5  # which is tried at so many places along each axis.
_LEARNING = 6  # That takes about as long as solving it so many times.


class Inversion:
    """Restores images that share one weight, which unless it is given is learned on the first.

    Args:
        model: The prior.
        operator: The blur, or the identity.
        weight: Or ``"auto"``.
        sigma: The noise level, from which the weight follows in place of ``weight``.
    """

    def __init__(
        self,
        model: Regularizer,
        operator: ForwardOperator,
        weight: float | str,
        sigma: float | None,
    ) -> None:
        self._model, self._operator, self._weight, self._sigma = model, operator, weight, sigma
        self._white, self.found = 0.0, Reconstructed(torch.empty(0), 1.0)

    @torch.no_grad()
    def restored(self, image: Tensor, progress: prior.Progress) -> Tensor:
        """Return the scene in the frame of a ``(C, H, W)`` image, in which NaN is missing."""
        like, result = next(self._model.parameters()), filled(image).clone()
        if len(image) == 1 and self._model.channels > 1:
            return self.restored(image.expand(self._model.channels, -1, -1), progress).mean(0, True)
        share = 1.0
        if not self._white and (white := white_of(result)):
            self._white = white
            if self._sigma or self._weight != "auto":
                weight = (self._sigma / white / prior.LEVEL) ** 2 if self._sigma else self._weight
                self.found = Reconstructed(torch.empty(0), float(weight))
            else:
                crop = _detailed(image, max(_CROP, 8 * self._operator.reach))
                part = _LEARNING * crop.numel() / (_LEARNING * crop.numel() + image.numel())
                measured = Measurements.of_pixels(self._operator, crop[None].to(like) / white)
                weight, *errors = prior.learned(self._model, measured, lambda s: progress(part * s))
                self.found = Reconstructed(torch.empty(0), weight, *(white * e for e in errors))
                share -= part
        parts = tiles(image.shape, _TILE, MARGIN + 2 * self._operator.reach)
        for read, kept, written in parts:
            measured = Measurements.of_pixels(self._operator, image[read][None].to(like))
            if not (self._white and measured.known.any()):
                progress(share / len(parts))
                continue
            found = reconstructed(
                self._model,
                measured,
                self.found.weight,
                lambda s: progress(s * share / len(parts)),
                self._white,
            )
            result[written] = self._operator.visible(found.image)[0][kept]
        return result


def _detailed(image: Tensor, side: int) -> Tensor:
    """Return a square that has much detail. A blank one would ask for any strong weight."""
    starts = (
        {max(0, size - side) * i // (_PLACES - 1) for i in range(_PLACES)}
        for size in image.shape[1:]
    )
    crops = [
        image[:, top:, left:][:, :side, :side]
        for top, left in itertools.product(*map(sorted, starts))
    ]
    return max(crops, key=lambda crop: sum(crop.diff(dim=d).abs().nansum().item() for d in (1, 2)))
