"""Reflected borders of ``(B, C, H, W)`` images, and their adjoint, all deterministic on CUDA.

The border is ``width`` pixels wide, less than a side. It is the mirror image about the edge's pixel
or, with ``repeat_edge``, about the edge itself.
"""

from functools import partial

import torch
from torch import Tensor

from maid_torch.runtime.prepared import cached

SMALL_SIDE = 128
"""Up to here, a matrix product or a table of places costs less than the operations it saves."""


def extend_plainly(x: Tensor, width: int, repeat_edge: bool) -> Tensor:
    """Add the border, by operations that autograd can differentiate."""
    for axis in (2, 3):
        x = _extended(x, axis, width, repeat_edge)
    return x


def extend(x: Tensor, width: int, repeat_edge: bool) -> Tensor:
    """Add the border, in few operations."""
    if not repeat_edge:
        return torch.nn.functional.pad(x, [width] * 4, "reflect")
    if max(x.shape[2:]) > SMALL_SIDE:
        return extend_plainly(x, width, repeat_edge)
    rows, columns = (_matrix(size, width, repeat_edge, x) for size in x.shape[2:])
    return rows @ (x @ columns.T)


def fold(x: Tensor, width: int, repeat_edge: bool) -> Tensor:
    """The adjoint of :func:`extend`."""
    sizes = [size - 2 * width for size in x.shape[2:]]
    if max(sizes) <= SMALL_SIDE:
        rows, columns = (_matrix(size, width, repeat_edge, x) for size in sizes)
        return rows.T @ (x @ columns)
    skip = 0 if repeat_edge else 1
    for axis, size in enumerate(sizes, 2):
        head, x, tail = x.split([width, size, width], axis)
        x = x.clone()
        x.narrow(axis, skip, width).add_(head.flip(axis))
        x.narrow(axis, size - skip - width, width).add_(tail.flip(axis))
    return x


def _extended(x: Tensor, axis: int, width: int, repeat_edge: bool) -> Tensor:
    skip = 0 if repeat_edge else 1
    head, tail = x.narrow(axis, skip, width), x.narrow(axis, x.shape[axis] - skip - width, width)
    return torch.cat([head.flip(axis), x, tail.flip(axis)], axis)


def _matrix(size: int, width: int, repeat_edge: bool, like: Tensor) -> Tensor:
    """Return the matrix that extends an axis."""
    identity = partial(torch.eye, size, dtype=like.dtype, device=like.device)
    key = "border", size, width, repeat_edge, like.dtype, like.device
    return cached(key, lambda: _extended(identity(), 0, width, repeat_edge), constant=True)
