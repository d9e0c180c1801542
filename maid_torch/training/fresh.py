"""Fresh patches: an endless, seeded stream of crops that avoid the patches of the proof."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.imaging.datasets import Plane

CACHE_BYTES = 2**27
"""The most that the patches which wait for their turn take."""

_FILES = 32  # whose patches are shuffled together
# The patches of one reading add up to this part of an image, which pays for decoding it.
_COVER = 0.25
_BATCH = 32
_PROOF_SHARE = 0.25  # The most that the proof's patches take of an image, or of all small images.

Batch = tuple[Tensor, ...]


class NoRoom(ValueError):
    """The proof's patches would leave no place for others."""


class Band(NamedTuple):
    """The rows or columns of an image that are kept for the proof's patches."""

    axis: int = 0
    start: int = 0
    stop: int = 0


class Scene(NamedTuple):
    """An image to cut patches from."""

    pixels: Tensor  # ``(1 or 2, C, H, W)``: the clean image, and any real noisy one
    band: Band
    finish: Callable[[Tensor, list[int]], Tensor] | None = None  # is given a patch and a seed


def proof_corners(
    planes: Sequence[Plane], count: int, side: int, seed: int, others: int
) -> tuple[list[tuple[int, int, int]], dict[int, Band]]:
    """Place the proof's patches in one band of each image, and return the bands by image.

    Patches that lay anywhere would soon leave no gap that holds another. An image that is too
    small to share goes to the proof as a whole. There are so many ``others`` beside the ``planes``.
    """
    rng = np.random.default_rng([seed, 1])
    order = rng.permutation(len(planes)).tolist()
    small = [index for index in order if max(planes[index].size) < 2 * side]
    total = len(planes) + others
    left_out = set(small[max(int(_PROOF_SHARE * total), len(small) == len(planes) and total > 1) :])
    if len(left_out) == len(planes):
        raise NoRoom(
            f"--fresh needs room for two patches of {side}×{side} that do not overlap, but the one "
            "training image is too small. Lower --patch-size, or add images."
        )
    shares = Counter(np.resize([index for index in order if index not in left_out], count).tolist())
    corners, bands = [], {}
    for index in sorted(shares):
        size = planes[index].size
        length, across = size[axis := int(size[1] > size[0])], size[1 - axis]
        width = max(side, min(shares[index] * side**2 // across, int(_PROOF_SHARE * length)))
        starts = np.arange(length - width + 1)
        roomy = starts[(starts >= side) | (starts + width + side <= length)]
        start, width = (int(rng.choice(roomy)), width) if len(roomy) else (0, length)
        bands[index] = Band(axis, start, start + width)
        for _ in range(shares[index]):
            along, other = start + rng.integers(width - side + 1), rng.integers(across - side + 1)
            top, left = (other, along) if axis else (along, other)
            corners.append((index, int(top), int(left)))
    return corners, bands


@dataclass(eq=False)
class FreshPatches:
    """Yields batches of patches without end: the targets, and then any inputs.

    It reads a few files at a time, cuts patches from each, and hands those out in random order.
    That *block* is all that it keeps. A block depends only on the seed and its number, so the
    stream can go on from any place.

    Attributes:
        paths: The files.
        read: Yields the scenes of one. If it raises, the file is named and skipped.
        like: Patches that these are like in shape, type and device, before any of the ``steps``.
        origin: The proof's patches after the same ``steps``. It shows if they were changed alone.
        seed: Seeds the order, the places, the turns and the scales.
        min_scale: Half of the patches are shrunk, by a factor down to this.
        turns: Whether patches are turned and mirrored.
        quiet: Whether another rank names the files that are skipped.
        steps: What is done to each batch, in turn. Each is given the number of its first patch.
    """

    paths: Sequence[Path]
    read: Callable[[Path], Iterable[Scene]]
    like: Tensor
    origin: Batch
    seed: int
    min_scale: float = 1.0
    turns: bool = True
    quiet: bool = False
    steps: tuple[Callable[[Batch, int], Batch], ...] = ()
    _place: tuple[int, int, int] = field(default=(0, 0, 0), init=False)
    _named: set[Path] = field(default_factory=set, init=False)

    def then(self, step: Callable[[Batch, int], Batch], **changes: Any) -> "FreshPatches":
        return replace(self, steps=(*self.steps, step), **changes)

    def state_dict(self) -> dict[str, int]:
        """Return the block, the next patch in it, and the patches so far."""
        return dict(zip(("block", "offset", "patches"), self._place, strict=True))

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        self._place = state["block"], state["offset"], state["patches"]

    def __iter__(self) -> Iterator[Batch]:
        first, offset, drawn = self._place
        order, barren = np.random.default_rng([self.seed, 4]).permutation(len(self.paths)), 0
        room = max(1, CACHE_BYTES // (2 * self.like[0].nbytes))
        files = min(_FILES, len(order), room)
        for block in count(first):
            rng = np.random.default_rng([self.seed, 5, block])
            paths = (self.paths[order[(block * files + k) % len(order)]] for k in range(files))
            patches = [patch for path in paths for patch in self._cut(path, room // files, rng)]
            if (barren := 0 if patches else barren + files) >= len(order):
                raise ValueError("None of the training files gives fresh patches any more.")
            patches = [patches[k] for k in rng.permutation(len(patches))]
            for start in range(offset, len(patches), _BATCH):
                batch = tuple(torch.stack(patches[start : start + _BATCH], 1).to(self.like))
                self._place = block, start + _BATCH, drawn + len(batch[0])
                for step in self.steps:
                    batch = step(batch, drawn)
                yield batch
                drawn = self._place[2]
            offset = 0
            patches.clear()

    def _cut(self, path: Path, most: int, rng: np.random.Generator) -> list[Tensor]:
        """Return at most so many patches, drawn evenly from all the scenes of a file."""
        patches: list[Tensor] = []
        side, seen = self.like.shape[-1], 0
        try:
            for scene in self.read(path):
                for _ in range(math.ceil(_COVER * scene.pixels.shape[2:].numel() / side**2)):
                    # Reservoir sampling.
                    place = seen if seen < most else int(rng.integers(seen + 1))
                    if place < most:
                        if (patch := self._patch(scene, rng)) is None:
                            break
                        patches[place : place + 1] = [patch]
                    seen += 1
        except (ValueError, OSError) as error:
            if not (self.quiet or path in self._named):
                warnings.warn(skipping(path, error), stacklevel=1)
            self._named.add(path)
            return []
        return patches

    def _patch(self, scene: Scene, rng: np.random.Generator) -> Tensor | None:
        """Return a patch from beside the scene's band, or ``None`` if there is no room for one."""
        side, (axis, start, stop), pixels = self.like.shape[-1], scene.band, scene.pixels
        length, across = pixels.shape[2 + axis], pixels.shape[3 - axis]
        wanted = round(side / self.min_scale ** max(0.0, rng.uniform(-1, 1)))
        if (size := min(wanted, across, max(start, length - stop))) < side:
            return None
        before, after = max(0, start - size + 1), max(0, length - stop - size + 1)
        along = int(rng.integers(before + after))
        patch = pixels.narrow(2 + axis, along if along < before else stop + along - before, size)
        patch = patch.narrow(3 - axis, int(rng.integers(across - size + 1)), size)
        if size > side:
            patch = F.interpolate(patch, side, mode="bicubic", antialias=True)
        turn = int(rng.integers(8)) * self.turns
        patch = (patch.flip(3) if turn >= 4 else patch).rot90(turn, (2, 3))
        if scene.finish:
            return scene.finish(patch[0], [self.seed, 6, int(rng.integers(2**62))])
        return patch.clone(memory_format=torch.contiguous_format)  # A view would keep the image.


def skipping(path: Path, error: Exception) -> str:
    cause = str(error).removeprefix(f"Cannot read {path}: ").replace(str(path), "it").rstrip(".")
    return f"Skipping {path}: {cause}."
