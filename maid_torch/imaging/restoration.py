"""Applying a learned model to an image of any size."""

import copy
import itertools
import math
import os
import warnings
from collections.abc import Callable
from typing import Literal

from torch import Tensor

from maid_torch.imaging.files.picture import FLOAT_RANGE, Scale
from maid_torch.imaging.files.reading import range_scale
from maid_torch.imaging.model_file import load_reconstruction
from maid_torch.imaging.noise import estimate_sigma
from maid_torch.imaging.operators import Identity
from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.imaging.regularizers import Regularizer
from maid_torch.imaging.solving import solve

Model = Regularizer | Reconstruction | str | os.PathLike[str]
Progress = Callable[[float], object]

_TILE = 864
_MARGIN = 48  # A tile's border has no visible effect this far in.
_ROUND = 48  # Tiles whose sides are multiples of this suit the FFT and the compiled loop.

# A large image is solved until its error is lost in the noise that is left, or in its rounding.
_LARGE = 2**16  # pixels
_BELOW_NOISE, _BELOW_ROUNDING = 1 / 400, 1 / 16

_AGREEMENT = 1.06  # A model's own noise level stays if the estimate is within this factor,
_MISMATCH = 1.5  # and is clearly wrong beyond this one.
_NO_NOISE = 1e-4  # The least level, for an image that has none. float32 resolves no less.
_LEAST_INVERSE = 0.25  # of the model's level: a weaker regulariser would lose to the damping


def restore(
    model: Model,
    image: Tensor,
    *,
    sigma: float | Literal["auto"] | None = None,
    mask: Tensor | None = None,
    progress: Progress | None = None,
) -> Tensor:
    """Return the image that minimises the model's energy, on the device of ``image``.

    A grey model treats each channel of an image by itself. The work is done on the model's device,
    in overlapping tiles.

    Args:
        model: A regulariser (to denoise), a :class:`Reconstruction`, the path of a ``model.pt``,
            or ``"photo-grey"`` or ``"photo-color"``.
        image: What was observed, shape ``(C, H, W)``, with 1 for white. To denoise with a
            ``sigma``, any units will do.
        sigma: Its noise level, or ``"auto"`` to estimate it. By default the model's own.
        mask: For inpainting, which pixels are known, shape ``(H, W)``. NaN is missing in any case.
        progress: Called after each tile with that tile's share of the whole.
    """
    if not (isinstance(image, Tensor) and image.is_floating_point() and image.ndim == 3):
        raise ValueError("`image` must be a floating-point tensor of shape (C, H, W).")
    if sigma not in (None, "auto") and (isinstance(sigma, str) or not 0 < sigma < math.inf):
        raise ValueError(f"`sigma` must be positive and finite, or 'auto', not {sigma!r}.")
    energy = as_reconstruction(model)
    image = energy.operator.marked(image.detach(), mask)
    scale = Scale(0, 1)
    if sigma is not None and isinstance(energy.operator, Identity):
        scale = _units(image)
        image = image if scale == (0, 1) else (image - scale.black) / scale.span

    own = energy.regularizer.sigma
    if sigma == "auto":
        level = noise_level(energy, image)[0]
    elif sigma is not None:
        level = sigma / scale.span
    else:
        level, found = own, noise_level(energy, image)[0]
        if not 1 / _MISMATCH < found / own < _MISMATCH:
            warnings.warn(
                f"The image's noise level is about {found:.2g}, but the model is for {own:.2g}. "
                "Pass sigma='auto', or the true level.",
                stacklevel=2,
            )
    result = restored(energy, image, level, progress=progress)
    return result if scale == (0, 1) else result * scale.span + scale.black


def _units(image: Tensor) -> Scale:
    """Return a scale that brings an image to about 0 to 1, where float32 resolves it best."""
    low, high = image.min().item(), image.max().item()
    usual = FLOAT_RANGE[0] <= low and high <= FLOAT_RANGE[1] and high - low > 1 / 16
    return Scale(0, 1) if usual else range_scale(low, high)


def noise_level(energy: Reconstruction, image: Tensor) -> tuple[float, str]:
    """Return the level to restore ``image`` at, and where it is from."""
    own = energy.regularizer.sigma
    if not energy.operator.shows_noise or (reading := estimate_sigma(image)) is None:
        return own, "the model's, as none can be estimated"
    level = reading / energy.calibration
    if 1 / _AGREEMENT < level / own < _AGREEMENT:
        return own, "the model's, which the estimate agrees with"
    least = _NO_NOISE if isinstance(energy.operator, Identity) else _LEAST_INVERSE * own
    return max(level, least), "estimated" if level >= least else "the least for this model"


def restored(
    energy: Reconstruction,
    image: Tensor,
    sigma: float,
    step: float = 0.0,
    progress: Progress | None = None,
) -> Tensor:
    """Restore an image that the operator has marked. The result will be rounded to ``step``."""
    energy = as_reconstruction(energy)
    regularizer = energy.regularizer = copy.copy(energy.regularizer)
    regularizer.sigma, channels, accuracy = sigma, regularizer.channels, None
    if image[0].numel() > _LARGE and isinstance(energy.operator, Identity):
        accuracy = max(_BELOW_NOISE * sigma, _BELOW_ROUNDING * min(step, sigma))
    if len(image) == 1 and channels > 1:
        # Copies of one channel put all their noise into the luminance.
        regularizer.sigma *= math.sqrt(channels)
        copies = [image.expand(channels, -1, -1)]
        return _tiled(energy, copies, accuracy, progress).mean(0, keepdim=True)
    if channels not in (1, len(image)):
        raise ValueError(f"The model has {channels} channels, but the image has {len(image)}.")
    return _tiled(energy, list(image.split(channels)), accuracy, progress)


def as_reconstruction(model: Model) -> Reconstruction:
    """Return a new :class:`Reconstruction` that shares the weights of ``model``."""
    if isinstance(model, Reconstruction):
        return model.with_operator(model.operator)
    return Reconstruction(model) if isinstance(model, Regularizer) else load_reconstruction(model)


def _tiled(
    energy: Reconstruction, planes: list[Tensor], accuracy: float | None, progress: Progress | None
) -> Tensor:
    operator, like = energy.operator, next(energy.parameters(), planes[0])
    channels, height, width = planes[0].shape
    factor = operator.factor
    tile = _TILE // factor if operator.local else max(height, width)
    margin = _MARGIN + operator.reach
    cuts = (_cuts(size, tile, margin, factor) for size in (height, width))
    tiles = list(itertools.product(*cuts))
    result = planes[0].new_empty(len(planes), channels, factor * height, factor * width)
    for (rows, kept_rows, out_rows), (columns, kept_columns, out_columns) in tiles:
        for plane, out in zip(planes, result, strict=True):
            matched, observed = operator.matching(plane[None, :, rows, columns].to(like))
            x = solve(energy.with_operator(matched), observed, accuracy)
            out[:, out_rows, out_columns] = x[0, :, kept_rows, kept_columns]
        if progress:
            progress(1 / len(tiles))
    return result.flatten(0, 1)


def _cuts(size: int, tile: int, margin: int, factor: int) -> list[tuple[slice, slice, slice]]:
    """For each tile along an axis: what to read, what to keep of its solution, and where to."""
    count = math.ceil(max(1, size - 2 * margin) / tile)
    cuts = []
    for start, stop in itertools.pairwise(size * i // count for i in range(count + 1)):
        first, last = max(0, start - margin), min(size, stop + margin)
        length = min(size, _ROUND * math.ceil((last - first) / _ROUND))
        first = min(first, size - length)
        kept = slice(factor * (start - first), factor * (stop - first))
        cuts.append((slice(first, first + length), kept, slice(factor * start, factor * stop)))
    return cuts
