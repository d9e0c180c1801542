"""Row-wise algebra. Scalars that belong to a row have shape ``(B, 1)``, so that they broadcast."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]
"""A linear map that acts on each sample by itself."""

RowMap = Callable[[Tensor, Tensor], Tensor]
"""``f(x, rows)``: a map that must be right in ``rows``, a CPU index, and finite elsewhere."""


def dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b).unsqueeze(1)


def norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=1, keepdim=True)


def every_row(x: Tensor) -> Tensor:
    """Return the CPU index of all rows."""
    return torch.arange(len(x), device="cpu")


def indices(mask: Tensor) -> Tensor:
    """Return the rows where ``mask`` holds as a CPU index. This waits on the device."""
    return mask.cpu().squeeze(1).nonzero().squeeze(1)
