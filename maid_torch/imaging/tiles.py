"""Cutting a large image into tiles that overlap."""

import itertools
import math
from typing import NamedTuple

MARGIN = 48
"""A tile's border has no visible effect this far in."""

_ROUND = 48  # Tiles whose sides are multiples of this suit the FFT and the compiled loop.

Window = tuple[slice, slice, slice]


class Tile(NamedTuple):
    """Indices into ``(C, H, W)``: what to read, what to keep of its solution, and where to."""

    read: Window
    kept: Window
    written: Window


def tiles(shape: tuple[int, ...], side: int, margin: int, factor: int = 1) -> list[Tile]:
    """Cover an image of this shape, whose solution is ``factor`` times as large a side."""
    pairs = itertools.product(*(_cuts(size, side, margin, factor) for size in shape[-2:]))
    return [Tile(*((slice(None), r, c) for r, c in zip(*pair, strict=True))) for pair in pairs]


def _cuts(size: int, side: int, margin: int, factor: int) -> list[tuple[slice, slice, slice]]:
    count = math.ceil(max(1, size - 2 * margin) / side)
    cuts = []
    for start, stop in itertools.pairwise(size * i // count for i in range(count + 1)):
        first, last = max(0, start - margin), min(size, stop + margin)
        length = min(size, _ROUND * math.ceil((last - first) / _ROUND))
        first = min(first, size - length)
        kept = slice(factor * (start - first), factor * (stop - first))
        cuts.append((slice(first, first + length), kept, slice(factor * start, factor * stop)))
    return cuts
