"""Cells of 2×2 pixels, which share their thresholds. Those at an odd side's end are cut short."""

import torch.nn.functional as F
from torch import Tensor

CELL = 2


def cells_of(x: Tensor, filters: int) -> tuple[int, int, int, int]:
    """Return the shape of one number for each image, filter and cell."""
    return len(x), filters, -(-x.shape[2] // CELL), -(-x.shape[3] // CELL)


def to_pixels(cells: Tensor, x: Tensor) -> Tensor:
    """Give each pixel of images like ``x`` the values of its cell."""
    *first, rows, columns = cells.shape
    repeated = cells[..., None, :, None].expand(*first, rows, CELL, columns, CELL)
    return repeated.reshape(*first, CELL * rows, -1)[..., : x.shape[2], : x.shape[3]]


def to_cells(pixels: Tensor) -> Tensor:
    """The adjoint of :func:`to_pixels`."""
    return F.avg_pool2d(pixels, CELL, ceil_mode=True, divisor_override=1)
