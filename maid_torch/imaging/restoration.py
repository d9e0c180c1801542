"""Applying a learned model to an image of any size."""

import copy
import itertools
import math
import os
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from maid_torch.imaging.model_file import load_reconstruction
from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.imaging.regularizers import Regularizer
from maid_torch.problem import BilevelProblem

Model = Regularizer | Reconstruction | str | os.PathLike[str]

_TILE = 416
_MARGIN = 48  # A tile's border has no visible effect this far in.
_ACCURACY = 4e-5  # The root mean square error of a pixel, at most: a hundredth of an 8-bit level.
_LEAST_MU = 0.01  # Below this, an error bound by the residual over mu is far too cautious.


def restore(
    model: Model,
    image: Tensor,
    *,
    sigma: float | None = None,
    progress: Callable[[float], object] | None = None,
) -> Tensor:
    """Return the image that minimises the model's energy, on the device of ``image``.

    A grey model treats each channel of a colour image by itself. The work is done on the model's
    device, in overlapping tiles.

    Args:
        model: A regulariser (to denoise), a :class:`Reconstruction`, or the path of a ``model.pt``.
        image: What was observed, shape ``(C, H, W)``, with 1 for white.
        sigma: Its noise level, if that is not the one the model was trained for.
        progress: Called after each tile with that tile's share of the whole.
    """
    if not (isinstance(image, Tensor) and image.is_floating_point() and image.ndim == 3):
        raise ValueError("`image` must be a floating-point tensor of shape (C, H, W).")
    if not image.isfinite().all():
        raise ValueError("`image` has NaN or infinite pixels.")
    if sigma is not None and not 0 < sigma < math.inf:
        raise ValueError(f"`sigma` must be positive and finite, not {sigma}.")
    energy = as_reconstruction(model)
    regularizer = energy.regularizer = copy.copy(energy.regularizer)
    regularizer.sigma = sigma or regularizer.sigma

    channels = regularizer.channels
    if len(image) == 1 and channels > 1:
        # Copies of one channel put all their noise into the luminance.
        regularizer.sigma *= math.sqrt(channels)
        return _tiled(energy, [image.expand(channels, -1, -1)], progress).mean(0, keepdim=True)
    if channels not in (1, len(image)):
        raise ValueError(f"The model has {channels} channels, but the image has {len(image)}.")
    return _tiled(energy, list(image.split(channels)), progress)


def as_reconstruction(model: Model) -> Reconstruction:
    """Return a new :class:`Reconstruction` that shares the weights of ``model``."""
    if isinstance(model, Reconstruction):
        return Reconstruction(model.regularizer, model.operator, model.damping)
    return Reconstruction(model) if isinstance(model, Regularizer) else load_reconstruction(model)


def solve(energy: Reconstruction, observed: Tensor) -> Tensor:
    """Minimise ``energy`` for a batch of measurements."""
    with torch.no_grad():
        start = energy.operator.first_guess(observed)
    problem = BilevelProblem(
        energy,
        lambda x, observed: x.new_zeros(len(x)),
        start,
        observed,
        mu=energy.mu,
        upper_lipschitz=0.0,
        use_float64=False,
    )
    eps = _ACCURACY * math.sqrt(start[0].numel()) * max(1.0, _LEAST_MU / energy.mu)
    solution = problem.solve(eps)
    if not math.isfinite(solution.eps):
        raise FloatingPointError("The model's energy is not finite on this image.")
    if solution.eps > 10 * eps:
        warnings.warn(f"The solver ended short of its accuracy ({solution.status}).", stacklevel=2)
    return solution.x


def _tiled(
    energy: Reconstruction, planes: list[Tensor], progress: Callable[[float], object] | None
) -> Tensor:
    operator, like = energy.operator, next(energy.parameters(), planes[0])
    channels, height, width = planes[0].shape
    factor = operator.factor
    tile = _TILE // factor if operator.local else max(height, width)
    tiles = list(itertools.product(_cuts(height, tile, factor), _cuts(width, tile, factor)))
    result = planes[0].new_empty(len(planes), channels, factor * height, factor * width)
    for (rows, kept_rows, out_rows), (columns, kept_columns, out_columns) in tiles:
        observed = torch.stack([plane[:, rows, columns] for plane in planes]).to(like)
        matched = Reconstruction(energy.regularizer, operator.matching(observed), energy.damping)
        result[..., out_rows, out_columns] = solve(matched, observed)[..., kept_rows, kept_columns]
        if progress:
            progress(1 / len(tiles))
    return result.flatten(0, 1)


def _cuts(size: int, tile: int, factor: int) -> list[tuple[slice, slice, slice]]:
    """For each tile along an axis: what to read, what to keep of its solution, and where to."""
    count = math.ceil(max(1, size - 2 * _MARGIN) / tile)
    cuts = []
    for start, stop in itertools.pairwise(size * i // count for i in range(count + 1)):
        first = max(0, start - _MARGIN)
        kept = slice(factor * (start - first), factor * (stop - first))
        cuts.append((slice(first, stop + _MARGIN), kept, slice(factor * start, factor * stop)))
    return cuts
