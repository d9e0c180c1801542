"""The images to train on or to judge by: which there are, in what units, and patches of them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from maid_torch.imaging.files.formats import suffix_of
from maid_torch.imaging.files.listing import Listing, plain_name
from maid_torch.imaging.files.picture import Picture, Scale, with_channels
from maid_torch.imaging.files.reading import Contents, naming, pages, survey
from maid_torch.imaging.holes import filled
from maid_torch.runtime.ranks import Ranks

HELD_OUT_SIDE = 256
"""Held-out images are cut to a central square of this side, or of the patches' if larger."""

MAX_HELD_OUT = 8


@dataclass(frozen=True)
class Plane:
    """One grey or RGB image: the one at ``index`` among those of a file."""

    path: Path
    name: str  # of the file, within its folder
    index: int
    size: tuple[int, int]
    scale: Scale


@dataclass(frozen=True)
class Catalogue:
    """Every image of a folder. ``usual`` is whether all have the white of their type."""

    root: Path
    planes: list[Plane]
    notes: list[str]
    usual: bool


def catalogue(listing: Listing, ranks: Ranks, white: float | None = None) -> Catalogue:
    """Read and check every file, each rank a share of them, and find the white of each type."""
    mine = []
    with ranks.together():
        for path in listing.paths[ranks.rank :: ranks.size]:
            mine.append(contents := survey(path))
            with naming(path):
                contents.check_finite()
    shares = ranks.exchange(mine)
    files = [shares[i % ranks.size][i // ranks.size] for i in range(len(listing.paths))]

    scales, notes, usual = {}, listing.notes(), True
    for kind in dict.fromkeys((file.dtype, file.white) for file in files):
        whole = Contents.joined(file for file in files if (file.dtype, file.white) == kind)
        scale = scales[kind] = whole.scale(white)
        usual &= scale == whole.nominal
        if scale != whole.nominal and not white:
            notes.append(
                f"The {whole.dtype} values in {listing.root} run from {whole.low:.5g} to "
                f"{whole.high:.5g}, so white is taken to be {scale}. --white sets it."
            )
    planes = [
        Plane(
            path, str(path.relative_to(listing.root)), i, shape[1:], scales[file.dtype, file.white]
        )
        for path, file in zip(listing.paths, files, strict=True)
        for i, shape in enumerate(file.shapes)
    ]
    return Catalogue(listing.root, planes, notes, usual)


def partners(clean: Catalogue, noisy: Catalogue) -> list[Plane]:
    """Return the noisy image for each clean one: by name, whatever the extension, and by place."""
    ours, theirs = _by_stem(clean), _by_stem(noisy)
    for stem in sorted(ours.keys() ^ theirs.keys()):
        plane, other = (ours[stem][0], noisy) if stem in ours else (theirs[stem][0], clean)
        raise ValueError(f"{plane.path} has no partner of the same name in {other.root}.")
    for stem, planes in ours.items():
        one, other_one = planes[0], theirs[stem][0]
        if len(planes) != len(theirs[stem]):
            raise ValueError(
                f"{other_one.path} has {len(theirs[stem])} planes, but its clean image {one.path} "
                f"has {len(planes)}."
            )
        for one, partner in zip(planes, theirs[stem], strict=True):
            if one.size != partner.size:
                raise ValueError(
                    f"{partner.path} has {partner.size[1]}×{partner.size[0]} pixels, but its clean "
                    f"image {one.path} has {one.size[1]}×{one.size[0]}."
                )
    return [plane for stem in ours for plane in theirs[stem]]


def _by_stem(images: Catalogue) -> dict[str, list[Plane]]:
    stems: dict[str, list[Plane]] = {}
    for plane in images.planes:
        stem = plain_name(plane.name[: -len(suffix_of(plane.path))])
        if (planes := stems.setdefault(stem, [])) and planes[0].path != plane.path:
            raise ValueError(
                f"{planes[0].path} and {plane.path} have the same name, so their pair is ambiguous."
            )
        planes.append(plane)
    return stems


def training_count(planes: Sequence[Plane], held_out: float) -> int:
    """Count the images before those held out, which are the last files, or planes of one."""
    counts = list(Counter(plane.path for plane in planes).values())
    counts = counts if len(counts) > 1 else [1] * len(planes)
    left_out = min(max(int(held_out * len(counts) + 1e-9), held_out > 0), len(counts) - 1)
    return sum(counts[: len(counts) - left_out])


def read_planes(
    planes: Sequence[Plane], channels: int, resize: int | None = None
) -> Iterator[Tensor]:
    """Yield images of shape ``(channels, H, W)``. Those of a file must come in its order."""
    for path, group in groupby(planes, lambda plane: plane.path):
        stream = enumerate(
            _separate(picture, part) for picture in pages(path) for part in picture.groups
        )
        for plane in group:
            picture = next(picture for index, picture in stream if index == plane.index)
            if resize:
                yield _resized(picture, plane.scale, resize, channels)
            else:
                yield with_channels(filled(picture.with_holes(plane.scale)[0]), channels)


def _separate(picture: Picture, part: slice) -> Picture:
    samples = picture.samples[..., part]
    return replace(picture, samples=samples, rgb=samples.shape[2] == 3, alpha=())


def patch_corners(
    planes: Sequence[Plane], count: int, side: int, seed: int
) -> list[tuple[int, int, int]]:
    """Place patches at random, as evenly over the images as can be: an image, a top and a left."""
    rng = np.random.default_rng([seed, 1])
    shares = Counter(np.resize(rng.permutation(len(planes)), count).tolist())
    return [
        (index, *(int(rng.integers(size - side + 1)) for size in plane.size))  # type: ignore[misc]
        for index, plane in enumerate(planes)
        for _ in range(shares[index])
    ]


def centre(images: Tensor, side: int) -> Tensor:
    """Return the middle of held-out images, for patches of this side."""
    for axis in (-2, -1):
        kept = min(size := images.shape[axis], max(side, HELD_OUT_SIDE))
        images = images.narrow(axis, (size - kept) // 2, kept)
    return images.clone()


def check_fit(planes: Sequence[Plane], side: int) -> None:
    for plane in planes:
        if min(plane.size) < side:
            raise ValueError(
                f"{plane.path} has {plane.size[1]}×{plane.size[0]} pixels, smaller than a patch of "
                f"{side}×{side}. Remove it, or lower --patch-size."
            )


def _resized(picture: Picture, scale: Scale, side: int, channels: int) -> Tensor:
    """Resize and then make grey, in 8 bits where the file has them, as the paper does."""
    size, bilinear = (side, side), Image.Resampling.BILINEAR
    if picture.samples.dtype == np.uint8:
        image = Image.fromarray(picture.samples if picture.rgb else picture.samples[..., 0])
        image = image.resize(size, bilinear).convert("L" if channels == 1 else "RGB")
        small = replace(picture, samples=np.atleast_3d(np.asarray(image)), rgb=channels == 3)
        return small.images(scale)[0]
    planes = (Image.fromarray(plane.numpy()) for plane in filled(picture.with_holes(scale)[0]))
    resized = np.stack([np.asarray(plane.resize(size, bilinear)) for plane in planes])
    return with_channels(torch.from_numpy(resized), channels)
