"""Training patches and held-out images, cut from files."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from maid_torch.imaging.files.picture import Picture, with_channels
from maid_torch.imaging.files.reading import list_images, plain_name, read_picture

HELD_OUT_SIDE = 256
"""Held-out images are cut to a central square of this side, or of the patches' if larger."""

MAX_HELD_OUT = 8


@dataclass(frozen=True)
class Source:
    """A clean file, and the noisy file that goes with it if the noise is real."""

    clean: Path
    noisy: Path | None = None

    def read(self, channels: int, resize: int | None = None) -> Tensor:
        """Return the clean image and then any noisy one, shape ``(1 or 2, C, H, W)``."""
        pictures = [read_picture(path) for path in (self.clean, self.noisy) if path]
        first, last = (picture.samples.shape[:2] for picture in (pictures[0], pictures[-1]))
        if first != last:
            raise ValueError(
                f"{self.noisy} has {last[1]}×{last[0]} pixels, but its clean image {self.clean} "
                f"has {first[1]}×{first[0]}."
            )
        if resize:
            return torch.stack([_resized(picture, resize, channels) for picture in pictures])
        return torch.stack([with_channels(picture.pixels(), channels) for picture in pictures])


def pair(clean: Sequence[Path], noisy_folder: Path) -> list[Source]:
    """Match each clean file with the noisy file of the same name, whatever their extensions."""
    ours, theirs = _by_stem(clean), _by_stem(list_images(noisy_folder))
    for stem in sorted(ours.keys() ^ theirs.keys()):
        path, other = (
            (ours[stem], noisy_folder) if stem in ours else (theirs[stem], clean[0].parent)
        )
        raise ValueError(f"{path} has no partner of the same name in {other}.")
    return [Source(path, theirs[stem]) for stem, path in ours.items()]


def split(sources: Sequence[Source], held_out: float) -> tuple[list[Source], list[Source]]:
    """Hold out the last part of the files, and at least one unless there is only one."""
    count = min(max(int(held_out * len(sources) + 1e-9), held_out > 0), len(sources) - 1)
    return list(sources[: len(sources) - count]), list(sources[len(sources) - count :])


def cut_patches(
    sources: Sequence[Source], count: int, side: int, channels: int, seed: int
) -> Tensor:
    """Cut patches at random places, as evenly from the files as can be.

    Every file is read, so that a faulty one is found now. The shape is ``(1 or 2, count, C, side,
    side)``, with the clean patches first.
    """
    rng = np.random.default_rng([seed, 1])
    shares = Counter(np.resize(rng.permutation(len(sources)), count).tolist())
    patches = []
    for index, source in enumerate(sources):
        images = source.read(channels)
        height, width = _check_fits(source, images, side)
        for _ in range(shares[index]):
            top, left = rng.integers(height - side + 1), rng.integers(width - side + 1)
            patches.append(images[..., top : top + side, left : left + side].clone())
    return torch.stack(patches, 1)


def cut_centres(sources: Sequence[Source], side: int, channels: int) -> list[Tensor]:
    """Return the middle of the first few files. Every file is read, and must hold a patch."""
    centres: list[Tensor] = []
    for source in sources:
        images = source.read(channels)
        for axis, size in zip((2, 3), _check_fits(source, images, side), strict=True):
            kept = min(size, max(side, HELD_OUT_SIDE))
            images = images.narrow(axis, (size - kept) // 2, kept)
        if len(centres) < MAX_HELD_OUT:
            centres.append(images.clone())
    return centres


def _resized(picture: Picture, side: int, channels: int) -> Tensor:
    """Resize and then make grey, in 8 bits where the file has them, as the paper does."""
    size, bilinear = (side, side), Image.Resampling.BILINEAR
    if picture.samples.dtype == np.uint8:
        colours = picture.samples[..., :3] if picture.channels == 3 else picture.samples[..., 0]
        image = (
            Image.fromarray(colours).resize(size, bilinear).convert("L" if channels == 1 else "RGB")
        )
        return Picture(np.atleast_3d(np.asarray(image))).pixels()
    planes = [Image.fromarray(plane.numpy()).resize(size, bilinear) for plane in picture.pixels()]
    return with_channels(torch.from_numpy(np.stack(list(map(np.asarray, planes)))), channels)


def _check_fits(source: Source, images: Tensor, side: int) -> tuple[int, int]:
    height, width = images.shape[2:]
    if min(height, width) < side:
        raise ValueError(
            f"{source.clean} has {width}×{height} pixels, smaller than a patch of {side}×{side}. "
            "Remove it, or lower --patch-size."
        )
    return height, width


def _by_stem(paths: Sequence[Path]) -> dict[str, Path]:
    stems: dict[str, Path] = {}
    for path in paths:
        if (other := stems.setdefault(plain_name(path.stem), path)) != path:
            raise ValueError(f"{other} and {path} have the same name, so their pair is ambiguous.")
    return stems
