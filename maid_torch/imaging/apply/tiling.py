"""Cutting a large image into tiles that overlap."""

import itertools
import math
from typing import NamedTuple

from torch import Tensor

from maid_torch.imaging.operators import ForwardOperator
from maid_torch.imaging.ridges.cells import CELL

_SIDE = 864
_MARGIN = 48  # A tile's border has no visible effect this far in.
_ROUND = 48  # Tiles whose sides are multiples of this suit the FFT and the compiled loop.
_CROP, _PLACES = 256, 5  # The side of a square to learn on, and its places along each axis.

Window = tuple[slice, slice, slice]


class Tile(NamedTuple):
    """Indices into ``(C, H, W)``: what to read, what to keep of its solution, and where to."""

    read: Window
    kept: Window
    written: Window


def tiles(shape: tuple[int, ...], operator: ForwardOperator) -> list[Tile]:
    """Cover a measurement of this shape. It stays whole unless the operator is local."""
    factor, margin = operator.factor, _MARGIN + 2 * operator.reach
    side = _SIDE // factor if operator.local else max(shape)
    pairs = itertools.product(*(cuts(size, side, margin, factor, _ROUND) for size in shape[-2:]))
    return [Tile(*((slice(None), r, c) for r, c in zip(*pair, strict=True))) for pair in pairs]


def cuts(size: int, side: int, margin: int, factor: int, unit: int) -> list[Window]:
    """Cover one axis. What is read is a multiple of ``unit`` long, where it can be."""
    count = math.ceil(max(1, size - 2 * margin) / side)
    found = []
    for start, stop in itertools.pairwise(size * i // count for i in range(count + 1)):
        first, last = max(0, start - margin), min(size, stop + margin)
        length = min(size, unit * math.ceil((last - first) / unit))
        first = min(first, size - length)
        if first % CELL:  # Cells of pixels must lie as they do in the whole image.
            first -= 1
            length += first + length < last
        kept = slice(factor * (start - first), factor * (stop - first))
        found.append((slice(first, first + length), kept, slice(factor * start, factor * stop)))
    return found


def detailed(image: Tensor, operator: ForwardOperator) -> Tensor:
    """Return a square to learn a weight on. A blank one would ask for any strong weight."""
    side = max(_CROP, 8 * operator.reach)
    starts = (
        sorted({max(0, size - side) * i // (_PLACES - 1) for i in range(_PLACES)})
        for size in image.shape[1:]
    )
    crops = [image[:, top:, left:][:, :side, :side] for top, left in itertools.product(*starts)]
    return max(crops, key=lambda crop: sum(crop.diff(dim=d).abs().nansum().item() for d in (1, 2)))
