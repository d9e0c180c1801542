"""Reading a run's images: this rank's training patches, and the held-out images."""

import statistics
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from maid_torch.imaging import datasets
from maid_torch.imaging.operators import ForwardOperator
from maid_torch.imaging.patches import patch_corners
from maid_torch.runtime.memory import check_fits, fits_device
from maid_torch.runtime.ranks import sharing_ranks
from maid_torch.training.devices import device_of
from maid_torch.training.fresh import Batch, FreshPatches, NoRoom, proof_corners
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.image_source import Source

_COPIES = 12  # Training holds about this many tensors of the patches' size.


@dataclass(frozen=True)
class Images:
    """The data of a run in its precision: on its device, or on the host if they are too large.

    :func:`load_images` returns one.

    Attributes:
        clean: The training patches, shape ``(N, C, side, side)``. Without clean images they have
            noise that is independent of that in ``noisy``.
        noisy: Their real noisy versions, or ``None`` where noise is to be simulated.
        held_out: For each held-out image, the clean one and then any real noisy one.
        sigma: The noise level: as configured, or measured on the real images.
        note: What these images are, in words.
        unpaired: The held-out images that have no clean version.
        calibration: What the noise estimator reads on the real noise, over ``sigma``.
        first: The place of the first patch among those of all ranks, where each has a share.
        fresh: With ``--fresh``, the stream of further patches. ``clean`` then serves for the proof.
        validation: The pairs for the held-out curve. Stand-ins for held-out images give none.

    Example:
        >>> Images(torch.rand(4, 3, 8, 8), None, [], 0.1, "Four random patches.").channels
        3
    """

    clean: Tensor
    noisy: Tensor | None
    held_out: list[Tensor]
    sigma: float
    note: str
    unpaired: list[Tensor] = field(default_factory=list)
    calibration: float = 1.0
    first: int | None = None
    fresh: FreshPatches | None = None
    validation: list[Tensor] = field(default_factory=list)

    @property
    def channels(self) -> int:
        return self.clean.shape[1]

    def transformed(self, function: Callable[[Tensor, Tensor], Tensor]) -> "Images":
        """Return them with each batch of patches, fresh too, as ``function(patches, numbers)``.

        Each patch has a number of its own. It is the same for a clean patch and its real noisy one.
        """

        def apply(batch: Batch, first: int) -> Batch:
            numbers = torch.arange(first, first + len(batch[0]), device="cpu")
            return tuple(function(patches, numbers) for patches in batch)

        own = (self.clean,) if self.noisy is None else (self.clean, self.noisy)
        clean, *noisy = apply(own, self.first or 0)
        fresh = self.fresh and self.fresh.then(apply, origin=(clean, *noisy))
        return replace(self, clean=clean, noisy=next(iter(noisy), None), fresh=fresh)


@torch.no_grad()
def measured_pairs(
    operator: ForwardOperator, images: Batch, noise: Callable[[Tensor], Tensor]
) -> Batch:
    """Return the measurements and the targets, given clean images and any real noisy ones."""
    clean, *real = images
    observed = operator.visible(real[0]) if real else operator.simulate(clean, noise)
    return observed, operator.visible(clean)


def load_images(config: ImageConfig) -> Images:
    """Read and check every file, or with ``--fresh`` a sample of them, and cut the patches.

    It returns :class:`Images`.

    Example:
        >>> load_images(ImageConfig(patches=4, patch_size=16)).clean.shape
        torch.Size([4, 1, 16, 16])
    """
    ImageConfig.validate(config := copy(config))  # From Python, nothing has yet.
    try:
        return _loaded(config, config._draws_fresh)
    except NoRoom:
        if config.fresh:
            raise
        return _loaded(config, fresh=False)


def _loaded(config: ImageConfig, fresh: bool) -> Images:
    source = Source(config, ranks := sharing_ranks(), lazy=fresh)
    sigma = source.common_level() if source.blind else config._noise_level
    planes, kept, side = source.planes, source.kept, config.patch_size
    if config.resize:
        corners = [(index, 0, 0) for index in range(kept)]
    else:
        datasets.check_fit(planes, side)
        size = (
            config._patch_count * source.channels * side**2 * getattr(torch, config.dtype).itemsize
        )
        what = f"{config._patch_count} patches of {side}×{side}"
        check_fits(_COPIES * size / ranks.size, what, "Lower --patches or --patch-size.")
        given = planes[:kept], config._patch_count, side, config.seed
        if fresh:
            corners, bands = proof_corners(*given, source.unread)
        else:
            corners = patch_corners(*given)
    share = ranks.share(len(corners))
    with ranks.together():
        patches = source.patches(corners[share], share.start)
        tests, others = source.held_out()

    calibration = 1.0
    if source.partners:
        squares = (patches[1] - patches[0]).square().mean((1, 2, 3))
        if not (sigma := torch.cat(ranks.exchange(squares)).mean().sqrt().item()):
            raise ValueError(
                f"The images in {config.noisy} equal the clean ones: there is no noise."
            )
        readings = {i: v for part in ranks.exchange(source.readings) for i, v in part.items()}
        calibration = (statistics.median(readings.values()) if readings else 0.0) / sigma or 1.0

    origin = config.data or config.noisy
    origin = origin or "the photographs that ship with scikit-image, as no --data was given"
    stacked = any(plane.index for plane in planes)
    what = "fresh patches" if fresh else f"{len(corners)} patches"
    count = f"{kept} planes" if stacked and not source.unread else f"{len(source.training)} files"
    note = (
        f"Training on {f'{len(corners)} resized images' if config.resize else what} of "
        f"{side}×{side} with {'real' if config.noisy else 'simulated'} noise of level {sigma:.3g}, "
        f"from {origin} ({count}; {others})."
    ) + f" Steps are proved on {len(corners)} other patches." * fresh
    dtype, device = getattr(torch, config.dtype), device_of(config)
    patches = patches.to(
        device if fits_device(_COPIES * patches[0].nbytes, device) else "cpu", dtype
    )
    pairs = [] if kept == len(planes) else source.recorrupted(tests) if source.blind else tests
    tests, pairs = ([image.to(device, dtype) for image in each] for each in (tests, pairs))
    own, stream = tuple(patches), None
    if fresh:
        read = partial(source.scenes, {(planes[i].path, planes[i].index): bands[i] for i in bands})
        stream = FreshPatches(
            source.training, read, own[0], own, config.seed, config.min_scale, quiet=ranks.rank > 0
        )
    return Images(
        own[0],
        own[1] if config.noisy else None,
        [] if source.blind else tests,
        sigma,
        "\n".join([*source.notes(), note]),
        tests if source.blind else [],
        calibration,
        None if ranks.group is None else share.start,
        stream,
        pairs,
    )
