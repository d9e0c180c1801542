"""Row-wise algebra, and the traffic between the device and the host.

On the device, a row's scalars have shape ``(B, 1)``, so that they broadcast. On the host they are
NumPy arrays of shape ``(B,)``, whose arithmetic launches nothing and is far cheaper.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]

Tolerance = float | Array
"""One for all rows, or one for each."""

Operator = Callable[[Tensor], Tensor]
"""A linear map that acts on each sample by itself."""

RowMap = Callable[[Tensor, Array], Tensor]
"""``f(x, rows)``: a map that must be right in the indexed ``rows``, and finite elsewhere."""

_LONG = 2048  # Beyond this a CPU sums faster, and more accurately, than it multiplies matrices.
_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


def dot(a: Tensor, b: Tensor) -> Tensor:
    if a.shape[1] == 1 or (a.is_cpu and a.shape[1] > _LONG):  # For the first, see `matmul`.
        return (a * b).sum(1, keepdim=True)
    return torch.bmm(a.unsqueeze(1), b.unsqueeze(2)).squeeze(2)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a @ b`` for batches of matrices, in a way that needs no C compiler on CUDA.

    There, a product with an inner size of 1 is a Triton kernel, which is built at run time. A
    backward pass has the outer sizes as its inner ones.
    """
    if a.is_cpu or 1 not in (*a.shape[-2:], b.shape[-1]):
        return a @ b
    return (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2)


def norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=1, keepdim=True)


def norm_or_one(v: Tensor) -> Tensor:
    """Return each row's norm as a scale, which for a row of zeros is 1."""
    return (size := norm(v)).where(size > 0, 1.0)


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """Divide, with zero wherever the result is not finite."""
    return (a / b).nan_to_num_(0.0, 0.0, 0.0)


def every_row(x: Tensor) -> Array:
    return np.arange(len(x))


def read(*columns: Tensor) -> Array:
    """Bring matrices with a row a sample to the host, a column a row. This waits on the device."""
    joined = torch.cat(columns, 1) if len(columns) > 1 else columns[0]
    values: Array = joined.cpu().numpy().T.astype(np.float64)
    return values


def send(values: Array, like: Tensor) -> Tensor:
    """Put numbers, a mask or an index on the device of ``like``, without waiting."""
    if values.dtype.kind == "f":
        values = values.astype(_NUMPY[like.dtype])
    # MPS would copy later, when the source may have been freed.
    return torch.from_numpy(values).to(like.device, non_blocking=not like.is_mps)


def pick(mask: Array, chosen: Tensor, others: Tensor) -> Tensor:
    """Take the masked rows from ``chosen`` and the rest from ``others``, if possible for free."""
    count = np.count_nonzero(mask)
    if count in (0, len(mask)):
        return chosen if count else others
    return torch.where(send(mask[:, None], chosen), chosen, others)


def fixed_noise(like: Tensor) -> Tensor:
    """Return the same random unit vector for every row, however samples are chunked or shared."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(like.shape[1], generator=generator, dtype=like.dtype, device="cpu")
    return (noise / noise.norm()).to(like.device).repeat(len(like), 1)


def by_columns(v: Tensor, rows: int) -> Tensor:
    """Cut each of the rows into interleaved ones, so that there are ``rows`` in all."""
    return v if rows == len(v) else v.reshape(len(v), -1, rows // len(v)).mT.reshape(rows, -1)


def from_columns(v: Tensor, rows: int) -> Tensor:
    """The inverse of :func:`by_columns`."""
    return v if rows == len(v) else v.reshape(rows, len(v) // rows, -1).mT.reshape(rows, -1)
