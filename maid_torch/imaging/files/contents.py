"""The range of the values in an image file, and which of them stand for black and white."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from maid_torch.imaging.files.picture import FLOAT_RANGE, Picture, Scale
from maid_torch.imaging.outliers import SAMPLE, bulk, fences

_FILLED = 1 / 4  # Values that span less of their type get a white of their own,
_FILLED_8_BIT = 1 / 8  # but an 8-bit photograph may well be dark.


@dataclass(frozen=True)
class Contents:
    """What a pass over one file, or several, found.

    Attributes:
        shapes: ``(C, H, W)`` of each image.
        dtype: The name of the values' type.
        white: That of the type, if it has one.
        low: The least value, and ``high`` the largest. Alpha, NaN and no-data values do not count.
        holes: Whether any value is NaN.
        bulk: The range without the few most extreme values of each image.
    """

    shapes: tuple[tuple[int, int, int], ...]
    dtype: str
    white: int | None
    low: float
    high: float
    holes: bool
    bulk: tuple[float, float]

    @classmethod
    def joined(cls, parts: Iterable["Contents"]) -> "Contents":
        """Return what files or pages of one type hold together."""
        parts = list(parts)
        return cls(
            tuple(shape for part in parts for shape in part.shapes),
            parts[0].dtype,
            parts[0].white,
            min(part.low for part in parts),
            max(part.high for part in parts),
            any(part.holes for part in parts),
            (
                np.fmin.reduce([v.bulk[0] for v in parts]),
                np.fmax.reduce([v.bulk[1] for v in parts]),
            ),
        )

    def without_outliers(self) -> "Contents":
        """Return them with the range of the bulk, on each side where values lie far beyond that."""
        (low, high), (below, above) = map(float, self.bulk), fences(*self.bulk)
        return replace(
            self,
            low=low if self.low < below else self.low,
            high=high if self.high > above else self.high,
        )

    @property
    def whole(self) -> bool:
        """Whether the values are whole numbers."""
        return np.dtype(self.dtype).kind != "f"

    @property
    def nominal(self) -> Scale | None:
        """The scale that the type has by convention, unless the values contradict it."""
        fits = self.whole or FLOAT_RANGE[0] <= self.low <= self.high <= FLOAT_RANGE[1]
        return Scale(0, self.white) if self.white and fits else None

    def scale(self, white: float | None = None) -> Scale:
        """Return the nominal scale if the values fill it, and else one that they do fill."""
        if white:
            return Scale(0, white)
        share, spread = _FILLED_8_BIT if self.dtype == "uint8" else _FILLED, self.high - self.low
        if (nominal := self.nominal) and (spread > share * nominal.span or not spread):
            return nominal
        return range_scale(self.low, self.high, self.whole)

    def check_finite(self) -> None:
        if self.holes:
            raise ValueError("it has NaN pixels, which only denoising and inpainting take")


def range_scale(low: float, high: float, whole: bool = False) -> Scale:
    """Return a scale for values in this range: from zero if that is near, and in whole bits."""
    if low == high:
        return Scale(low, low + (abs(low) or 1))
    if not abs(low) < high / 2:
        return Scale(low, high)
    return Scale(0, 2 ** math.ceil(math.log2(high + 1)) - 1 if whole else high)


def contents_of(picture: Picture, path: Path) -> Iterator[Contents]:
    """Yield those of each image on a page of this file."""
    for group in picture.groups:
        values = picture.samples[..., group]
        data = values if picture.nodata is None else values[values != picture.nodata]
        data = data if data.size else np.array(math.nan)
        low, high = (float(limit.reduce(data, None)) for limit in (np.fmin, np.fmax))
        if math.isinf(low) or math.isinf(high):
            raise ValueError(f"Cannot read {path}: it has infinite pixels.")
        low, high = (math.inf, -math.inf) if math.isnan(low) else (low, high)
        holes = values.dtype.kind == "f" and bool(np.isnan(values).any())
        shape = values.shape[2], values.shape[0], values.shape[1]
        usual = bulk(torch.from_numpy(data.ravel()[:: data.size // SAMPLE | 1].astype(float)))
        yield Contents((shape,), values.dtype.name, picture.white, low, high, holes, usual)
