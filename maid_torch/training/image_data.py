"""Reading a run's images: this rank's training patches, and the held-out images."""

import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path

import torch
from torch import Tensor

from maid_torch.imaging import datasets
from maid_torch.imaging.datasets import Plane, catalogue, read_planes
from maid_torch.imaging.files.listing import list_images
from maid_torch.imaging.files.sources import find_images
from maid_torch.imaging.noise import estimate_sigma
from maid_torch.imaging.pairs import Unpaired, matched, recorrupted
from maid_torch.runtime.memory import check_fits, fits_device
from maid_torch.runtime.ranks import Ranks, sharing_ranks
from maid_torch.training.devices import device_of
from maid_torch.training.image_config import ImageConfig

_COPIES = 12  # Training holds about this many tensors of the patches' size.
_CLEAN = 1e-3  # Images with less noise than this have none to learn from.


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

    @property
    def channels(self) -> int:
        return self.clean.shape[1]


def load_images(config: ImageConfig) -> Images:
    """Read and check every file, and cut the patches.

    It returns :class:`Images`.

    Example:
        >>> load_images(ImageConfig(patches=4, patch_size=16)).clean.shape
        torch.Size([4, 1, 16, 16])
    """
    ImageConfig.validate(config := copy(config))  # From Python, nothing has yet.
    ranks = sharing_ranks()
    source = _Source(config, ranks)
    kept, side = datasets.training_count(source.planes, config.held_out), config.patch_size
    sigma = source.common_level(kept) if source.blind else config._noise_level
    planes = source.planes
    if config.resize:
        corners = [(index, 0, 0) for index in range(kept)]
    else:
        datasets.check_fit(planes, side)
        size = (
            config._patch_count * source.channels * side**2 * getattr(torch, config.dtype).itemsize
        )
        what = f"{config._patch_count} patches of {side}×{side}"
        check_fits(_COPIES * size / ranks.size, what, "Lower --patches or --patch-size.")
        corners = datasets.patch_corners(planes[:kept], config._patch_count, side, config.seed)
    share = ranks.share(len(corners))
    with ranks.together():
        patches = source.patches(corners[share], share.start, sigma)
        tests, others = source.held_out(kept)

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
    note = (
        f"Training on {len(corners)} {'resized images' if config.resize else 'patches'} of "
        f"{side}×{side} with {'real' if config.noisy else 'simulated'} noise of level {sigma:.3g}, "
        f"from {origin} ({kept} {'planes' if stacked else 'files'}; {others})."
    )
    dtype, device = getattr(torch, config.dtype), device_of(config)
    patches = patches.to(
        device if fits_device(_COPIES * patches[0].nbytes, device) else "cpu", dtype
    )
    tests = [test.to(device, dtype) for test in tests]
    return Images(
        patches[0],
        patches[1] if config.noisy else None,
        [] if source.blind else tests,
        sigma,
        "\n".join([*source.notes(), note]),
        tests if source.blind else [],
        calibration,
        None if ranks.group is None else share.start,
    )


class _Source:
    """Clean images, pairs, or noisy images alone. Each image comes as ``(1 or 2, C, H, W)``."""

    def __init__(self, config: ImageConfig, ranks: Ranks) -> None:
        self._config, self._ranks = config, ranks
        self.channels, self.blind = 3 if config.color else 1, bool(config.noisy and not config.data)
        self._resize = config.patch_size if config.resize else None
        for turn in (ranks.rank == 0, ranks.rank != 0):  # Only the first downloads.
            with ranks.together():
                if turn:
                    listing = find_images(config.data or config.noisy, config.download)
        first = catalogue(listing, ranks, config.white)
        self.planes, self._notes, self.partners = first.planes, first.notes, list[Plane]()
        if config.noisy and config.data:
            second = catalogue(list_images(Path(config.noisy)), ranks, config.white)
            self.partners, self._notes = (
                datasets.partners(first, second),
                first.notes + second.notes,
            )
            self._unlike = not (config.white or (first.usual and second.usual))
        self._gains: list[float] = []
        self._unpaired: dict[int, Unpaired] = {}
        self.readings: dict[int, float] = {}

    def images(self, indices: Sequence[int]) -> Iterator[Tensor]:
        def read(planes: list[Plane]) -> Iterator[Tensor]:
            return read_planes([planes[i] for i in indices], self.channels, self._resize)

        if not self.partners:
            yield from (image[None] for image in read(self.planes))
            return
        for index, clean, noisy in zip(
            indices, read(self.planes), read(self.partners), strict=True
        ):
            noisy, gain = matched(noisy, clean, self.partners[index].path, self._unlike)
            self._gains.append(gain)
            if (reading := estimate_sigma(noisy)) is not None:
                self.readings[index] = reading
            yield torch.stack([clean, noisy])

    def common_level(self, count: int) -> float:
        """Find the noise of each of the first images, and return a typical level."""
        config, mine = self._config, range(self._ranks.rank, count, self._ranks.size)
        with self._ranks.together():
            found = {
                i: Unpaired.of(
                    x[0], self.planes[i].scale, config.noise, config.sigma, config.patch_size
                )
                for i, x in zip(mine, self.images(mine), strict=True)
            }
        found = {i: v for part in self._ranks.exchange(found) for i, v in part.items()}
        typical = statistics.median([v.sigma for v in found.values() if v.sigma] or [0.0])
        if typical < _CLEAN and not config.sigma:
            raise ValueError(
                f"The images in {config.noisy} show no noise to learn from (level "
                f"{typical:.1g}). Give clean images as --data, or their noise level as --sigma."
            )
        for i, each in found.items():
            self._unpaired[i] = each._replace(
                sigma=config.sigma or max(each.sigma or typical, _CLEAN)
            )
            height, width = (size // each.shrink for size in self.planes[i].size)
            self.planes[i] = replace(self.planes[i], size=(height, width))
        return typical

    def patches(self, corners: Sequence[tuple[int, int, int]], first: int, sigma: float) -> Tensor:
        """Cut patches, the ``first`` and those after it: the targets, and then any inputs."""
        side, seed = self._config.patch_size, self._config.seed
        patches = torch.empty(
            2 if self._config.noisy else 1, len(corners), self.channels, side, side
        )
        groups = [list(group) for _, group in groupby(enumerate(corners), lambda item: item[1][0])]
        for group, images in zip(groups, self.images([g[0][1][0] for g in groups]), strict=True):
            unpaired = self._unpaired.get(group[0][1][0])
            images = unpaired.whitened(images[0])[None] if unpaired else images
            for number, (_, top, left) in group:
                patch = images[..., top : top + side, left : left + side]
                if unpaired:
                    patch = recorrupted(patch[0], unpaired.sigma, sigma, [seed, 3, first + number])
                patches[:, number] = patch
        return patches

    def held_out(self, first: int) -> tuple[list[Tensor], str]:
        """Return the images to judge by, which only rank 0 needs, and what they are."""
        count, side = len(self.planes) - first, self._config.patch_size
        stride = -(-count // datasets.MAX_HELD_OUT) if self.planes[-1].index else 1  # over a stack
        images = self.images(range(first, len(self.planes), stride or 1)[: datasets.MAX_HELD_OUT])
        words = f"{count} held out"
        if not count and self.blind:
            images = self.images([0])
        elif not count and self._config.data:
            planes = catalogue(find_images(None), Ranks()).planes
            planes = planes[datasets.training_count(planes, 0.4) :]
            images = (image[None] for image in read_planes(planes, self.channels, self._resize))
            words, side = "none held out, so photographs from scikit-image stand in for those", 1
        if self._ranks.rank:
            return [], words
        return [image if self._resize else datasets.centre(image, side) for image in images], words

    def notes(self) -> list[str]:
        notes = list(self._notes)
        if gains := [gain for gain in self._gains if gain != 1]:
            notes.append(
                f"The noisy images have about {statistics.median(gains):.3g} times the contrast of "
                "the clean ones, so each was matched to the exposure of its partner."
            )
        if self.blind:
            kinds = Counter(each.kind for each in self._unpaired.values())
            found = ", ".join(f"{kind} in {count}" for kind, count in sorted(kinds.items()))
            notes.append(
                f"With no clean images, the noise is assumed to be of these kinds: {found}. Once "
                "stabilised it must be Gaussian, independent between pixels and of one level in "
                "each image" + (", as given." if self._config.sigma else ", which was estimated.")
            )
        return notes
