"""A file of raw measurements, whose slices are read one at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Scan(NamedTuple):
    slices: int
    shape: tuple[int, ...]  # of one
    dtype: np.dtype[Any]
    read: Callable[[int], NDArray[Any]]
    stacked: bool  # whether the file has an axis for them
    lines: slice = slice(None)  # the columns of k-space that are no padding
    crop: tuple[int, int] | None = None  # the middle of the image that is wanted
    degrees: NDArray[Any] | None = None  # of a sinogram's views

    @classmethod
    def of(cls, array: NDArray[Any], axes: int) -> "Scan":
        """Take an array whose slices have so many axes."""
        stack = array if (stacked := array.ndim > axes) else array[None]
        return cls(len(stack), stack.shape[1:], stack.dtype, lambda i: np.array(stack[i]), stacked)
