"""Which images are held out, and where patches and crops lie in them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from maid_torch.imaging.datasets import Plane

HELD_OUT_SIDE = 256
"""Held-out images are cut to a central square of this side, or of the patches' if larger."""

MAX_HELD_OUT = 8


def held_out_count(total: int, share: float) -> int:
    return min(max(int(share * total + 1e-9), share > 0), total - 1)


def training_count(planes: Sequence[Plane], held_out: float) -> int:
    """Count the images before those held out, which are the last files, or planes of one."""
    counts = list(Counter(plane.path for plane in planes).values())
    counts = counts if len(counts) > 1 else [1] * len(planes)
    return sum(counts[: len(counts) - held_out_count(len(counts), held_out)])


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
    return middle(images, max(side, HELD_OUT_SIDE))


def middle(images: Tensor, side: int) -> Tensor:
    """Return the central square of this side, or as much of it as there is."""
    for axis in (-2, -1):
        kept = min(size := images.shape[axis], side)
        images = images.narrow(axis, (size - kept) // 2, kept)
    return images.clone()
