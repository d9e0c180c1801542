"""One page of an image file in memory, and the files that pages come from."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
import torch
from numpy.typing import NDArray
from torch import Tensor

from maid_torch.runtime.memory import check_fits

MAX_PIXELS = 500_000_000
FLOAT_RANGE = (-1.0, 2.0)
"""Floats that run from 0 (black) to 1 (white) may be carried this far outside by noise."""

_BYTES = 24  # that a grey pixel takes on its way from file to file
_LUMA = (0.299, 0.587, 0.114)
_RAMP_STEP, _RAMP_COLOURS = 32, 128  # A palette of quantised colours jumps further, or has fewer.


class Scale(NamedTuple):
    """The values of a file that stand for 0 and for 1."""

    black: float
    white: float

    @property
    def span(self) -> float:
        return self.white - self.black

    def from_zero(self) -> "Scale":
        """Return a scale in which zero stays zero."""
        return Scale(0, max(map(abs, self)))

    def __str__(self) -> str:
        return f"{self.white:.5g}" + (f" (black {self.black:.5g})" if self.black else "")


@dataclass(frozen=True)
class Picture:
    """Upright samples as the file has them, shape ``(H, W, channels)``.

    Attributes:
        samples: The values.
        rgb: Whether the first three channels are colours. Other channels are images of their own.
        alpha: The channels that the file calls alpha. They are left as they are.
        top: The largest value that the file can hold, if that is not its type's.
        inverted: Whether zero is white.
        nodata: The value that the file declares to mean "nothing was measured here".
        channel: Which of a stack's channels the page is of.
    """

    samples: NDArray[Any]
    rgb: bool = False
    alpha: tuple[int, ...] = ()
    top: int | None = None
    inverted: bool = False
    nodata: float | None = None
    channel: int = 0

    def __post_init__(self) -> None:
        if self.samples.dtype.kind not in "buif":
            raise ValueError(f"its pixels are {self.samples.dtype.name}, and not real numbers")
        if not self.samples.size:
            raise ValueError("it has no pixels")

    @classmethod
    def ordinary(cls, samples: NDArray[Any], top: int | None = None) -> "Picture":
        """Return the picture of a format that has grey or RGB, and then perhaps alpha."""
        samples = np.atleast_3d(samples)
        count = samples.shape[2]
        return cls(samples, count >= 3, (count - 1,) * (count in (2, 4)), top)

    @property
    def groups(self) -> list[slice]:
        """The channels of each image in the picture."""
        others = range(3 if self.rgb else 0, self.samples.shape[2])
        return [slice(0, 3)] * self.rgb + [slice(i, i + 1) for i in others if i not in self.alpha]

    @property
    def white(self) -> int | None:
        """The white that goes with the type by convention, if one does."""
        dtype = self.samples.dtype
        if dtype.kind in "bf":
            return 1
        return self.top or (
            np.iinfo(dtype).max if dtype.kind == "u" and dtype.itemsize <= 2 else None
        )

    def images(self, scale: Scale) -> list[Tensor]:
        """Return each image as float32, shape ``(1 or 3, H, W)``, from 0 for black to 1."""
        exact = np.promote_types(self.samples.dtype, np.float32)
        images = []
        for group in self.groups:
            values = self.samples[..., group].transpose(2, 0, 1).astype(exact, order="C")
            image = torch.from_numpy(values).sub_(scale.black).div_(scale.span).float()
            images.append(image.neg_().add_(1) if self.inverted else image)
        return images

    def with_holes(self, scale: Scale) -> list[Tensor]:
        """Like :meth:`images`, with NaN where there is no data."""
        images = self.images(scale)
        if self.nodata is not None:
            for image, group in zip(images, self.groups, strict=True):
                holes = torch.from_numpy(self.samples[..., group] == self.nodata)
                image[holes.permute(2, 0, 1)] = np.nan
        return images

    def as_floats(self) -> "Picture":
        """Return the same values as float32."""
        return replace(self, samples=self.samples.astype(np.float32), top=None)

    def with_images(self, images: Iterable[Tensor], scale: Scale) -> "Picture":
        """The inverse of :meth:`images`, to the nearest values that the type holds.

        Where an image is NaN, the samples stay as they are.
        """
        dtype, samples = self.samples.dtype, None
        for group, image in zip(self.groups, images, strict=True):
            if samples is None:  # Super-resolution enlarges the image, and so its alpha.
                factor = image.shape[1] // len(self.samples)
                samples = self.samples.repeat(factor, 0).repeat(factor, 1)
            for channel, plane in enumerate(image.cpu().numpy(), group.start):
                values = (1 - plane if self.inverted else plane).astype(np.float64)
                values = exact = values * scale.span + scale.black
                if dtype.kind != "f":
                    low, high = (
                        (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
                    )
                    high = self.top or high
                    values = values.round().clip(low, np.nextafter(high + 1.0, 0))
                    if (nodata := self.nodata) is not None:  # A result must not read as a hole.
                        up = (nodata == low) | ((exact > nodata) & (nodata != high))
                        values = np.where(np.floor(values) == nodata, nodata - 1 + 2 * up, values)
                np.copyto(samples[..., channel], values, "unsafe", ~np.isnan(values))
        assert samples is not None
        return replace(self, samples=samples)


class ImageFile(ABC):
    """A file of one or many pages. It is read and written page by page, and keeps its metadata.

    Attributes:
        holds_floats: Whether its format does.
        iso: A photograph's sensitivity, if it names one.
    """

    holds_floats = True
    iso: float | None = None

    def __init__(self, path: Path) -> None:
        self.path = path

    @abstractmethod
    def pages(self) -> Iterator[Picture]: ...

    @abstractmethod
    def write(self, target: Path, suffix: str, pages: Iterable[Picture]) -> None:
        """Write a file like this one with other pages, in the format that ``suffix`` names."""

    @abstractmethod
    def formats(self) -> list[str]:
        """Return the formats that can hold this file."""

    def order(self) -> list[int] | None:
        """Return the page of each plane along :meth:`stack_axes`, unless they are in that order."""
        return None

    def stack_axes(self) -> dict[str, int]:
        """Return the sizes of the axes that the pages run through, the fastest last, if known.

        Z is one of space, T one of time, and C one of channels. Other names are of unknown kinds.
        """
        return {}

    def write_floats(self, target: Path, suffix: str, pages: Iterable[Picture]) -> None:
        """Write pages of float32. A format without ``holds_floats`` becomes a TIFF."""
        self.write(target, suffix, pages)


def write_plain_tiff(target: Path, picture: Picture, **options: Any) -> None:
    """Write grey or RGB samples with any alpha. The options are those of ``tifffile.imwrite``."""
    tifffile.imwrite(
        target,
        picture.samples if picture.samples.shape[2] > 1 else picture.samples[..., 0],
        photometric="rgb" if picture.rgb else "minisblack",
        extrasamples=["unassalpha"] * len(picture.alpha),
        metadata=None,
        **options,
    )


def with_channels(pixels: Tensor, channels: int) -> Tensor:
    """Convert ``(C, H, W)`` between grey and RGB, with the luma weights of ITU-R BT.601."""
    if len(pixels) == channels:
        return pixels
    if channels == 3:
        return pixels.expand(3, -1, -1)
    return torch.tensordot(pixels.new_tensor(_LUMA), pixels, 1).unsqueeze(0)


def check_size(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise ValueError(f"it has {width}×{height} pixels, above the limit of {MAX_PIXELS:,}")
    check_fits(_BYTES * height * width, f"{width}×{height} pixels", "Cut the image into parts.")


def upright(samples: NDArray[Any], orientation: int | None) -> NDArray[Any]:
    """Undo an EXIF orientation."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        samples = samples[::-1]
    return samples[:, ::-1] if orientation in (2, 3, 6, 7) else samples


def is_lookup_table(colours: NDArray[Any]) -> bool:
    """Whether 8-bit ``(N, 3)`` colours are a false-colour ramp, whose index is an intensity."""
    colours = colours.astype(int)
    grey = (colours == colours[:, :1]).all()
    smooth = np.abs(np.diff(colours, axis=0)).max(initial=0) <= _RAMP_STEP
    return bool(smooth and not grey and len(np.unique(colours, axis=0)) >= _RAMP_COLOURS)
