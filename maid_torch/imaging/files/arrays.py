"""NumPy arrays with any number of channels or planes."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maid_torch.imaging.files.picture import ImageFile, Picture, check_size

_FEW = 4


class ArrayFile(ImageFile):
    """An array, mapped anew for each plane so that a large one never fills the memory.

    The image's axes are the last two, unless the last is clearly one of channels or planes. Three
    channels are RGB if they come last, or first in an array with three axes.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._shape = shape = self._mapped(path, "r").shape
        if len(shape) < 2 or 0 in shape:
            raise ValueError(f"its shape is {shape}, but an image needs two axes of pixels")
        self._last = len(shape) > 2 and _is_short(*shape[-3:])
        self._rgb = shape[-1] == 3 if self._last else len(shape) == 3 and shape[0] == 3
        check_size(*(shape[-3:-1] if self._last else shape[-2:]))

    def pages(self) -> Iterator[Picture]:
        for index in self._indices():
            planes = self._planes(self._mapped(self.path, "r"))[index]
            yield Picture(
                np.array(np.moveaxis(planes, 0, 2)), self._rgb, channel=self._channel(index)
            )

    def stack_axes(self) -> dict[str, int]:
        *outer, count, _, _ = self._planes(self._mapped(self.path, "r")).shape
        return {
            str(axis): size for axis, size in enumerate([*outer, count // (3 if self._rgb else 1)])
        }

    def formats(self) -> list[str]:
        return ["NPY"]

    def write(self, target: Path, suffix: str, pages: Iterable[Picture]) -> None:
        for number, (index, picture) in enumerate(zip(self._indices(), pages, strict=True)):
            if not number:
                shape, at = list(self._shape), len(self._shape) - 2 - self._last
                shape[at : at + 2] = picture.samples.shape[:2]
                np.lib.format.open_memmap(target, "w+", picture.samples.dtype, tuple(shape))
            self._planes(self._mapped(target, "r+"))[index] = np.moveaxis(picture.samples, 2, 0)

    def _planes(self, array: NDArray[Any]) -> NDArray[Any]:
        """View the array with the image's axes last, and at least one before them."""
        return np.moveaxis(array, -1, -3) if self._last else array[(None,) * (array.ndim == 2)]

    def _channel(self, index: tuple[Any, ...]) -> int:
        """Any short axis may be one of channels."""
        sizes, channel = self._planes(self._mapped(self.path, "r")).shape, 0
        for size, place in zip(sizes, (*index[:-1], index[-1].start), strict=False):
            channel = channel * size + place if size <= _FEW else channel
        return channel

    def _indices(self) -> Iterator[tuple[Any, ...]]:
        *outer, count, _, _ = self._planes(self._mapped(self.path, "r")).shape
        step = 3 if self._rgb else 1
        for index in np.ndindex(*outer):
            yield from ((*index, slice(i, i + step)) for i in range(0, count, step))

    @staticmethod
    def _mapped(path: Path, mode: Any) -> NDArray[Any]:
        array: NDArray[Any] = np.load(path, mmap_mode=mode, allow_pickle=False)
        return array


def _is_short(first: int, second: int, last: int) -> bool:
    """Whether the last of three axes counts channels or planes."""
    least = min(first, second)
    return last <= _FEW or 2 * last <= least or (last < least and first == second)
