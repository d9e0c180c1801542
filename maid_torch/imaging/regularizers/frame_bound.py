"""A smooth, proved bound on how much a bank of filters can amplify an image."""

import math

import torch
from torch import Tensor

from maid_torch.imaging.ridges.base import FLIPS

_OVERSAMPLING = 12  # grid points from 0 to π, for each degree of the polynomial
_SHARPNESS = 512  # p of the p-norm that stands for the maximum
_ROUNDING = 1e-4  # covers the kernels' rounding in float32, and the clamps below


def frame_bound(kernels: Tensor, weights: Tensor) -> Tensor:
    """Bound the eigenvalues of ``M(ω) = Σₖ weightsₖ ŵₖ(ω) ŵₖ(ω)ᴴ`` over all frequencies ω.

    The sum runs over the four flips of each ``(C, k, k)`` kernel. That makes M real, and even along
    each axis, so that a grid on [0, π]² stands for one on the whole torus.
    """
    # The eigenvalue formula loses half the digits, and MPS has no float64.
    exact = (v.cpu().double() if v.is_mps else v.double() for v in (kernels, weights))
    wide, shares = exact
    degree = kernels.shape[-1] - 1
    side, points = 2 * degree + 1, _OVERSAMPLING * degree
    spectra = torch.fft.fft2(wide, (side, side))
    power = torch.einsum("k,kahw,kbhw->abhw", shares.to(spectra.dtype), spectra, spectra.conj())
    correlations = len(FLIPS) * torch.fft.ifft2(power).real
    lags = side * torch.fft.fftfreq(side, dtype=wide.dtype, device=wide.device)
    grid = torch.linspace(0, math.pi, points + 1, dtype=wide.dtype, device=wide.device)
    waves = (grid[:, None] * lags).cos()
    samples = _largest_eigenvalue(waves @ correlations @ waves.T).flatten()

    peak = samples.detach().max()
    soft = peak * (samples / peak).clamp(min=0.5).pow(_SHARPNESS).sum().pow(1 / _SHARPNESS)
    # A polynomial whose samples lie in [0, m] stays within (m/2)·overshoot of m/2.
    overshoot = math.cos(math.pi * degree / (2 * points)) ** -2
    return (soft * ((1 + overshoot) / 2 + _ROUNDING)).to(kernels)


def _largest_eigenvalue(matrices: Tensor) -> Tensor:
    """Return that of symmetric ``(C, C, ...)`` matrices, or beyond three channels a bound on it."""
    size = len(matrices)
    if size == 1:
        return matrices[0, 0]
    mean = matrices.diagonal().mean(-1)
    identity = torch.eye(size, dtype=matrices.dtype, device=matrices.device)
    centred = matrices - identity[:, :, None, None] * mean
    spread = (centred.square().sum((0, 1)) + (1e-9 * mean.detach().max()).square()).sqrt()
    if size != 3:
        return mean + math.sqrt(1 - 1 / size) * spread  # Wolkowicz and Styan's bound
    (a, b, c), (_, d, e), (_, _, f) = centred / spread
    determinant = a * (d * f - e * e) - b * (b * f - c * e) + c * (b * e - c * d)
    angle = (math.sqrt(54) * determinant).clamp(-1 + 1e-9, 1 - 1e-9).acos() / 3
    return mean + math.sqrt(2 / 3) * spread * angle.cos()
