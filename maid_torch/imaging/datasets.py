"""The images to train on or to judge by: which there are, their units and their partners."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from maid_torch.imaging.files.contents import Contents, contents_of
from maid_torch.imaging.files.formats import suffix_of
from maid_torch.imaging.files.listing import Listing, plain_name
from maid_torch.imaging.files.picture import FLOAT_RANGE, Picture, Scale, with_channels
from maid_torch.imaging.files.reading import naming, pages, survey
from maid_torch.imaging.holes import filled
from maid_torch.runtime.ranks import Ranks

_DIMMER = 8  # A file is in other units if its range is so many times less than any that was seen.


@dataclass(frozen=True)
class Plane:
    """One grey or RGB image: the one at ``index`` among those of a file."""

    path: Path
    name: str  # of the file, within its folder
    index: int
    size: tuple[int, int]
    scale: Scale


Kind = tuple[str, int | None]
"""The type of a file's values, and that type's white."""


@dataclass(frozen=True)
class Units:
    """How the files of a folder are scaled, as found from those that were read.

    Attributes:
        scales: That of each kind of file.
        dimmest: The least range of values in one file of that kind.
        white: As the user gave it.
        usual: Whether all have the white of their type.
    """

    scales: dict[Kind, Scale]
    dimmest: dict[Kind, float]
    white: float | None
    usual: bool

    def scale(self, file: Contents) -> Scale:
        return self.scales.get((file.dtype, file.white)) or Scale(0, self.white or file.white or 1)

    def check(self, file: Contents) -> None:
        """Raise if a further file seems to be in other units."""
        kind, scale, spread = (file.dtype, file.white), self.scale(file), file.high - file.low
        low, high = ((value - scale.black) / scale.span for value in (file.low, file.high))
        dim = file.dtype != "uint8" and 0 < spread < self.dimmest.get(kind, 0.0) / _DIMMER
        foreign = kind not in self.scales and not (
            self.white or (self.usual and file.scale() == scale)
        )
        if dim or foreign or low < FLOAT_RANGE[0] or high > FLOAT_RANGE[1]:
            whites = " or ".join(f"{v} in {dtype}" for (dtype, _), v in self.scales.items())
            raise ValueError(
                f"it seems to be in other units. Its {file.dtype} values run from {file.low:.5g} "
                f"to {file.high:.5g}, and the other files have a white of {whites}"
            )


@dataclass(frozen=True)
class Catalogue:
    """Every image of a folder, and why any file was left out."""

    root: Path
    planes: list[Plane]
    notes: list[str]
    units: Units
    faults: dict[Path, ValueError]


def catalogue(
    listing: Listing, ranks: Ranks, white: float | None = None, side: int | None = None
) -> Catalogue:
    """Read and check every file, each rank a share of them, and find the white of each type.

    Given a patch's ``side``, files that are unfit to train on are left out, and raise no error.
    """
    with ranks.together():
        mine = [_surveyed(path, side) for path in listing.paths[ranks.rank :: ranks.size]]
    shares = ranks.exchange(mine)
    found = {path: shares[i % ranks.size][i // ranks.size] for i, path in enumerate(listing.paths)}
    files = {path: file for path, file in found.items() if isinstance(file, Contents)}
    faults = {path: error for path, error in found.items() if isinstance(error, ValueError)}
    if side and not white:
        faults |= _outliers(files)
        files = {path: file for path, file in files.items() if path not in faults}

    scales, dimmest, notes, usual = {}, {}, listing.notes(), True
    for kind in dict.fromkeys((file.dtype, file.white) for file in files.values()):
        alike = [file for file in files.values() if (file.dtype, file.white) == kind]
        whole, dimmest[kind] = Contents.joined(alike), min(file.high - file.low for file in alike)
        scale = scales[kind] = whole.scale(white)
        usual &= scale == whole.nominal
        if scale != whole.nominal and not white:
            notes.append(
                f"The {whole.dtype} values in {listing.root} run from {whole.low:.5g} to "
                f"{whole.high:.5g}, so white is taken to be {scale}. --white sets it."
            )
    units = Units(scales, dimmest, white, usual)
    planes = [
        Plane(path, str(path.relative_to(listing.root)), i, shape[1:], units.scale(file))
        for path, file in files.items()
        for i, shape in enumerate(file.shapes)
    ]
    return Catalogue(listing.root, planes, notes, units, faults)


def _surveyed(path: Path, side: int | None) -> Contents | ValueError:
    try:
        contents = survey(path)
        with naming(path):
            contents.check_finite()
        check_fit([Plane(path, "", 0, v[1:], Scale(0, 1)) for v in contents.shapes], side or 0)
    except (ValueError, OSError) as error:
        if side is None:
            raise
        return ValueError(str(error))
    return contents


def _outliers(files: dict[Path, Contents]) -> dict[Path, ValueError]:
    """Return the floats that go far beyond white, if most files have the white of their type."""
    if 2 * sum(file.scale() == file.nominal for file in files.values()) <= len(files):
        return {}
    return {
        path: ValueError(f"it seems to be in other units, with values up to {file.high:.5g}")
        for path, file in files.items()
        if not (file.whole or file.nominal)
    }


def partner_files(clean: Listing, noisy: Listing) -> dict[Path, Path]:
    """Return the noisy file for each clean one: by name, whatever the extension."""
    ours, theirs = _by_stem(clean), _by_stem(noisy)
    for stem in sorted(ours.keys() ^ theirs.keys()):
        path, other = (ours[stem], noisy) if stem in ours else (theirs[stem], clean)
        raise ValueError(f"{path} has no partner of the same name in {other.root}.")
    return {path: theirs[stem] for stem, path in ours.items()}


def _by_stem(listing: Listing) -> dict[str, Path]:
    stems: dict[str, Path] = {}
    for path in listing.paths:
        stem = plain_name(str(path.relative_to(listing.root))[: -len(suffix_of(path))])
        if (first := stems.setdefault(stem, path)) != path:
            raise ValueError(f"{first} and {path} have the same name, so their pair is ambiguous.")
    return stems


def partners(clean: Catalogue, noisy: Catalogue) -> list[Plane]:
    """Return the noisy image for each clean one: by its file's name, and by its place there."""
    ours, theirs = (
        {path: list(planes) for path, planes in groupby(each.planes, lambda plane: plane.path)}
        for each in (clean, noisy)
    )
    pairs = partner_files(Listing(clean.root, list(ours)), Listing(noisy.root, list(theirs)))
    for path, other in pairs.items():
        if len(ours[path]) != len(theirs[other]):
            raise ValueError(
                f"{other} has {len(theirs[other])} planes, but its clean image {path} has "
                f"{len(ours[path])}."
            )
        for one, partner in zip(ours[path], theirs[other], strict=True):
            if one.size != partner.size:
                raise ValueError(
                    f"{other} has {partner.size[1]}×{partner.size[0]} pixels, but its clean "
                    f"image {path} has {one.size[1]}×{one.size[0]}."
                )
    return [plane for other in pairs.values() for plane in theirs[other]]


def read_in_units(path: Path, units: Units, channels: int) -> Iterator[tuple[Tensor, Scale]]:
    """Yield the images of a file that may not have been surveyed, each with its scale.

    The file is decoded once, so a fault may show only after its last image.
    """
    parts = []
    for picture in pages(path):
        for group, contents in zip(picture.groups, contents_of(picture, path), strict=True):
            contents.check_finite()
            parts.append(contents)
            image = _separate(picture, group).with_holes(scale := units.scale(contents))[0]
            yield with_channels(image if picture.nodata is None else filled(image), channels), scale
    units.check(Contents.joined(parts))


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
