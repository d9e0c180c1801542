"""The 2-D cosine basis, in which filters with a reflected border are nearly diagonal."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from maid_torch.runtime.prepared import cached
from maid_torch.solvers.rows import Operator


def frequencies(size: int, like: Tensor) -> Tensor:
    """Return the angular frequencies of the basis along an axis."""
    return torch.arange(size, dtype=like.dtype, device=like.device) * (math.pi / size)


def opponent_colours() -> Tensor:
    """Return the basis along three channels: brightness, red against blue, green against both."""
    return _basis(3, torch.empty(0, dtype=torch.float64, device="cpu"))


def turned(x: Tensor, axes: Tensor) -> Tensor:
    """Multiply each pixel's channels by a matrix."""
    return (axes @ x.flatten(2)).view(x.shape)


def diagonal_operator(diagonal: Tensor) -> Operator:
    """Return the symmetric map that scales each cosine coefficient of an image by ``diagonal``."""
    rows, columns = (
        cached(
            ("cosines", size, diagonal.dtype, diagonal.device),
            partial(_basis, size, diagonal),
            constant=True,
        )
        for size in diagonal.shape[-2:]
    )
    return lambda v: rows.mT @ (((rows @ (v @ columns.mT)).mul_(diagonal)) @ columns)


def high_pass(size: int) -> Tensor:
    """Return the matrix that scales each frequency of a flattened kernel by about its size.

    A photograph's amplitudes fall about as 1/frequency. This evens out the loss's curvature in a
    kernel's frequencies, so training takes fewer steps.
    """
    impulses = torch.eye(size * size).view(-1, size, size)
    laplacian = 1 - frequencies(size, impulses).cos()
    return diagonal_operator(((laplacian[:, None] + laplacian) / 2).sqrt())(impulses).flatten(1)


def periodic_operator(diagonal: Tensor) -> Operator:
    """Return the filter of :func:`diagonal_operator` with a periodic border, by FFT."""
    for axis in (-2, -1):
        size = diagonal.shape[axis]
        index = torch.arange(size, device=diagonal.device)
        # The k-th wave has the frequency of the 2k-th cosine.
        cosines = (2 * index.minimum(size - index)).clamp(max=size - 1)
        diagonal = diagonal.index_select(axis, cosines)
    return lambda v: fourier_filtered(v, diagonal)


def fourier_filtered(x: Tensor, weights: Tensor) -> Tensor:
    """Scale each frequency of real images by symmetric ``weights``, laid out as by ``fft2``."""
    half = weights[..., : x.shape[-1] // 2 + 1]
    filtered: Tensor = torch.fft.irfft2(half * torch.fft.rfft2(x), x.shape[-2:])
    return filtered


def power_spectra(kernels: Tensor, height: int, width: int) -> Callable[[Tensor], Tensor]:
    """Return the map from weights to ``Σₖ weightsₖ ‖kernelₖ ⋆ b‖²``, for each basis image ``b``.

    The kernels have shape ``(K, C, k, k)``, the weights ``(B, K)`` and the result ``(B, C, H, W)``.
    """
    side = 2 * kernels.shape[-1] - 1
    spectra = torch.fft.rfft2(kernels, (side, side))
    correlations = torch.fft.irfft2(spectra * spectra.conj(), (side, side))
    key = "lags", side, correlations.dtype, correlations.device
    down, across = (
        cached((key, size), partial(_lags, size, side, correlations), constant=True)
        for size in (height, width)
    )

    def spectrum(weights: Tensor) -> Tensor:
        summed: Tensor = down @ torch.tensordot(weights, correlations, 1) @ across.mT
        return summed.clamp_(min=0)  # Rounding must not make it negative.

    return spectrum


def _lags(size: int, side: int, like: Tensor) -> Tensor:
    """Return each cosine's value at each lag of a correlation, in the order of an FFT."""
    lags = side * torch.fft.fftfreq(side, dtype=like.dtype, device=like.device)
    waves: Tensor = (frequencies(size, like)[:, None] * lags).cos()
    return waves


def _basis(size: int, like: Tensor) -> Tensor:
    """Return the orthonormal DCT-II matrix."""
    centres = torch.arange(size, dtype=like.dtype, device=like.device) + 0.5
    basis = (frequencies(size, like)[:, None] * centres).cos()
    return basis / basis.norm(dim=1, keepdim=True)
