"""The 2-D cosine basis, in which filters with a reflected border are nearly diagonal."""

import math

import torch
from torch import Tensor

from maid_torch.solvers.rows import Operator


def frequencies(size: int, like: Tensor) -> Tensor:
    """Return the angular frequencies of the basis along an axis."""
    return torch.arange(size, dtype=like.dtype, device=like.device) * (math.pi / size)


def diagonal_operator(diagonal: Tensor) -> Operator:
    """Return the symmetric map that scales each cosine coefficient of an image by ``diagonal``."""
    rows, columns = (_basis(size, diagonal) for size in diagonal.shape[-2:])
    return lambda v: rows.mT @ (((rows @ (v @ columns.mT)).mul_(diagonal)) @ columns)


def power_spectra(kernels: Tensor, height: int, width: int) -> Tensor:
    """Return ``‖kernel ⋆ b‖²`` for each basis image ``b``, shape ``(K, C, height, width)``."""
    taps = torch.arange(kernels.shape[-1], dtype=kernels.dtype, device=kernels.device)
    down, across = (frequencies(size, kernels)[:, None] * taps for size in (height, width))
    # The mean of |FFT|² at (ω₁, ω₂) and (ω₁, −ω₂) is the sum of these four squares.
    waves = (torch.cos, torch.sin)
    squares = [(f(down) @ kernels @ g(across).mT).square() for f in waves for g in waves]
    return torch.stack(squares).sum(0)


def _basis(size: int, like: Tensor) -> Tensor:
    """Return the orthonormal DCT-II matrix."""
    centres = torch.arange(size, dtype=like.dtype, device=like.device) + 0.5
    basis = (frequencies(size, like)[:, None] * centres).cos()
    return basis / basis.norm(dim=1, keepdim=True)
