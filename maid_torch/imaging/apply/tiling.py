"""Cutting a large image into tiles that overlap."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from maid_torch.imaging.operators import ForwardOperator
from maid_torch.imaging.ridges.cells import CELL

Window = tuple[slice, slice, slice]


class Tile(NamedTuple):
    """Indices into ``(C, H, W)``: what to read, what to keep of its solution, and where to."""

    read: Window
    kept: Window
    written: Window


@dataclass(frozen=True)
class Tiling:
    """The sizes, in pixels.

    Attributes:
        side: That of the part of a tile that is kept.
        margin: A tile's border has no visible effect this far in.
        multiple: Tiles whose sides are multiples of this suit the FFT and the compiled loop.
        crop: The side of the square on which a weight is learned.
        crop_places: How many places are compared for it, along each axis.
    """

    side: int = 864
    margin: int = 48
    multiple: int = 48
    crop: int = 256
    crop_places: int = 5

    def tiles(self, shape: tuple[int, ...], operator: ForwardOperator) -> list[Tile]:
        """Cover a measurement of this shape. It stays whole unless the operator is local."""
        factor, margin = operator.factor, self.margin + 2 * operator.reach
        side = self.side // factor if operator.local else max(shape)
        pairs = itertools.product(
            *(cuts(size, side, margin, factor, self.multiple) for size in shape[-2:])
        )
        return [Tile(*((slice(None), r, c) for r, c in zip(*pair, strict=True))) for pair in pairs]

    def detailed(self, image: Tensor, operator: ForwardOperator) -> Tensor:
        """Return a square to learn a weight on. A blank one would ask for any strong weight."""
        side = max(self.crop, 8 * operator.reach)
        starts = (
            sorted(
                {max(0, size - side) * i // (self.crop_places - 1) for i in range(self.crop_places)}
            )
            for size in image.shape[1:]
        )
        crops = [image[:, top:, left:][:, :side, :side] for top, left in itertools.product(*starts)]
        return max(
            crops, key=lambda crop: sum(crop.diff(dim=d).abs().nansum().item() for d in (1, 2))
        )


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


tiling = Tiling()
