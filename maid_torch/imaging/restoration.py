"""Applying a learned model to an image of any size."""

import copy
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from maid_torch.imaging.files.picture import FLOAT_RANGE, Scale
from maid_torch.imaging.files.reading import range_scale
from maid_torch.imaging.holes import filled
from maid_torch.imaging.levels import Part, check_noise, noise_level, noises_of, parts_of
from maid_torch.imaging.model_file import Model, load_reconstruction
from maid_torch.imaging.noise import NoiseName
from maid_torch.imaging.operators import ForwardOperator, Identity
from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.imaging.regularizers import Regularizer
from maid_torch.imaging.solving import denoised, solve
from maid_torch.imaging.tiles import MARGIN, tiles
from maid_torch.runtime.memory import chunk_entries

Progress = Callable[[float], object]

_TILE = 864

# A large image is solved until its error is lost in the noise that is left, or in its rounding.
_LARGE = 2**16  # pixels
_BELOW_NOISE, _BELOW_ROUNDING = 1 / 400, 1 / 16

_MISMATCH = 1.5  # A model's own noise level is clearly wrong beyond this factor.


def restore(
    model: Model,
    image: Tensor,
    *,
    sigma: float | Literal["auto"] | None = None,
    mask: Tensor | None = None,
    progress: Progress | None = None,
    noise: NoiseName = "white",
    exact: bool = True,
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
        mask: For inpainting, which pixels are known, shape ``(H, W)``. NaN is missing in any case,
            and a denoiser leaves it as it is.
        progress: Called after each tile with that tile's share of the whole.
        noise: For a denoiser, its kind: ``"white"``, ``"shot"``, ``"camera"``, ``"rician"``, or
            ``"auto"`` to tell the first three apart. Any but white is measured in the image.
        exact: Without it, a denoiser takes its schedule of ten steps if it has one. That is
            several times quicker, and about as good.
    """
    if not (isinstance(image, Tensor) and image.is_floating_point() and image.ndim == 3):
        raise ValueError("`image` must be a floating-point tensor of shape (C, H, W).")
    if sigma not in (None, "auto") and (isinstance(sigma, str) or not 0 < sigma < math.inf):
        raise ValueError(f"`sigma` must be positive and finite, or 'auto', not {sigma!r}.")
    energy = as_reconstruction(model)
    check_noise(energy, noise, sigma not in (None, "auto"))
    image = energy.operator.marked(image.detach(), mask)
    sigma, scale = sigma or (None if noise == "white" else "auto"), Scale(0, 1)
    if sigma is not None and isinstance(energy.operator, Identity):
        scale = _units(image)
        image = image if scale == (0, 1) else (image - scale.black) / scale.span

    level = None if isinstance(sigma, str) else (sigma or energy.regularizer.sigma) / scale.span
    if sigma is None and level:
        found = noise_level(energy, image)[0]
        if not 1 / _MISMATCH < found / level < _MISMATCH:
            warnings.warn(
                f"The image's noise level is about {found:.2g}, but the model is for {level:.2g}. "
                "Pass sigma='auto', or the true level.",
                stacklevel=2,
            )
    parts = parts_of(energy, image, noises_of(energy, [image], noise, scale, level))
    (result,) = restored_parts(energy, [parts], progress=progress, exact=exact)
    return result if scale == (0, 1) else result * scale.span + scale.black


def _units(image: Tensor) -> Scale:
    """Return a scale that brings an image to about 0 to 1, where float32 resolves it best."""
    if (holes := image.isnan()).all():
        raise ValueError("Every pixel of the image is NaN.")
    low, high = (limit.item() for limit in (image[~holes] if holes.any() else image).aminmax())
    usual = FLOAT_RANGE[0] <= low and high <= FLOAT_RANGE[1] and high - low > 1 / 16
    return Scale(0, 1) if usual else range_scale(low, high)


def restored_parts(
    energy: Reconstruction,
    images: Sequence[Sequence[Part]],
    step: float = 0.0,
    progress: Progress | None = None,
    exact: bool = True,
) -> list[Tensor]:
    """Restore images whose noise need not be white, and join the parts of each."""
    parts = [part for image in images for part in image]
    stabilised = [part.noise.stabilised(part.image) for part in parts]
    shares = progress and (lambda share: progress(share * len(images) / len(parts)))
    results = restored(energy, stabilised, [part.sigma for part in parts], step, shares, exact)
    inverted = (part.noise.inverted(x) for part, x in zip(parts, results, strict=True))
    return [_joined([next(inverted) for _ in image]) for image in images]


def restored(
    energy: Reconstruction,
    images: Sequence[Tensor],
    sigmas: Sequence[float],
    step: float = 0.0,
    progress: Progress | None = None,
    exact: bool = True,
) -> list[Tensor]:
    """Restore images that the operator has marked. The results will be rounded to ``step``.

    ``progress`` is given shares of one image.
    """
    channels, planes = energy.regularizer.channels, []
    for image, sigma in zip(images, sigmas, strict=True):
        accuracy = None
        if image[0].numel() > _LARGE and isinstance(energy.operator, Identity):
            accuracy = max(_BELOW_NOISE * sigma, _BELOW_ROUNDING * min(step, sigma))
        if len(image) == 1 and channels > 1:
            # Copies of one channel put all their noise into the luminance.
            image, sigma = image.expand(channels, -1, -1), sigma * math.sqrt(channels)
        if channels not in (1, len(image)):
            raise ValueError(f"The model has {channels} channels, but the image has {len(image)}.")
        share = channels / len(image)
        planes += [_Plane(part, sigma, accuracy, share) for part in image.split(channels)]
    batches = _batches(energy, planes)
    solved = (x for batch in batches for x in _tiled(energy, batch, progress, exact))
    results = [_joined([next(solved) for _ in image.split(channels)]) for image in images]
    pairs = zip(results, images, strict=True)
    return [x if len(x) == len(image) else x.mean(0, keepdim=True) for x, image in pairs]


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts) if len(parts) > 1 else parts[0]  # A copy may be gigabytes.


class _Plane(NamedTuple):
    """The channels of an image that the model takes at once."""

    values: Tensor
    sigma: float
    accuracy: float | None
    share: float  # of its image


def batch_entries(energy: Reconstruction) -> int:
    """Return how many values to restore together. One plane is enough to keep a CPU busy."""
    device = next((weights.device for weights in energy.parameters()), torch.device("cpu"))
    return 0 if device.type == "cpu" else chunk_entries(device)


def _batches(energy: Reconstruction, planes: list[_Plane]) -> Iterator[list[_Plane]]:
    """Group neighbouring planes that one energy can solve for."""
    operator, most = energy.operator, batch_entries(energy)
    if type(operator).matching is not ForwardOperator.matching:  # Each has an operator of its own.
        most = 0

    def kind(plane: _Plane) -> tuple[object, ...]:
        return plane.values.shape, None if _rescales(energy) else plane.sigma

    for _, (*alike,) in itertools.groupby(planes, kind):
        size = max(1, most // (alike[0].values.numel() * operator.factor**2))
        yield from (alike[i : i + size] for i in range(0, len(alike), size))


def _rescales(energy: Reconstruction) -> bool:
    """Whether scaling an image with its noise level only scales the result."""
    return isinstance(energy.operator, Identity) and not energy.damping


def as_reconstruction(model: Model) -> Reconstruction:
    """Return a new :class:`Reconstruction` that shares the weights of ``model``."""
    if isinstance(model, Reconstruction):
        return model.with_operator(model.operator)
    return Reconstruction(model) if isinstance(model, Regularizer) else load_reconstruction(model)


def _tiled(
    energy: Reconstruction, planes: list[_Plane], progress: Progress | None, exact: bool
) -> Tensor:
    """Solve for a batch, tile by tile, with all planes scaled to the least noise level."""
    energy, first = as_reconstruction(energy), planes[0].values
    operator, like = energy.operator, next(energy.parameters(), first)
    energy.regularizer = copy.copy(energy.regularizer)
    energy.regularizer.sigma = sigma = min(plane.sigma for plane in planes)
    gains = [plane.sigma / sigma for plane in planes]
    wanted = [p.accuracy / gain for p, gain in zip(planes, gains, strict=True) if p.accuracy]
    (channels, height, width), factor = first.shape, operator.factor
    side = _TILE // factor if operator.local else max(height, width)
    cuts = tiles(first.shape, side, MARGIN + operator.reach, factor)
    result = first.new_empty(len(planes), channels, factor * height, factor * width)
    scales, accuracy = like.new_tensor(gains).view(-1, 1, 1, 1), min(wanted, default=None)
    for read, kept, written in cuts:
        parts = torch.stack([plane.values[read] for plane in planes]).to(like) / scales
        if isinstance(operator, Identity):
            x = denoised(energy, filled(parts), accuracy, exact).where(~parts.isnan(), torch.nan)
        else:
            matched, observed = operator.matching(parts)
            x = operator.visible(solve(energy.with_operator(matched), observed, accuracy))
        result[:, *written] = scales * x[:, *kept]
        if progress:
            progress(sum(plane.share for plane in planes) / len(cuts))
    return result
