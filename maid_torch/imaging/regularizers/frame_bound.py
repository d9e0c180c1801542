"""How much a bank of filters can amplify an image: a smooth, proved bound, and how to meet it."""

import math

import torch
from torch import Tensor

from maid_torch.imaging.ridges.base import FLIPS

_SWEEPS = 3
_LEAST_AIM = 1e-3
_OVERSAMPLING = 12  # grid points from 0 to π, for each degree of the polynomial
_SHARPNESS = 512  # p of the p-norm that stands for the maximum
_ROUNDING = 1e-4  # covers the kernels' rounding in float32, and the clamps below


def tightened(kernels: Tensor, breadth: Tensor) -> Tensor:
    """Move zero-mean kernels, in their eight orientations, towards M(ω) = I.

    The bound below is set by the worst frequency, so any dip of M wastes concavity. But M(0) = 0,
    and small kernels would overshoot if asked to rise from it at once. So the aim leaves out what a
    Gaussian blur of this ``breadth`` passes. Each sweep is a step of Padé's iteration for the polar
    factor, cut back to the kernels' size. Nothing that is proved depends on how well it does.
    """
    channels, side = kernels.shape[1], kernels.shape[-1]
    identity = torch.eye(channels, dtype=kernels.dtype, device=kernels.device)
    waves = torch.fft.fftfreq(3 * side, 1 / math.tau, dtype=kernels.dtype, device=kernels.device)
    passed = (-(breadth * waves).square()).exp()
    aim = (1 + _LEAST_AIM - passed.outer(passed))[:, :, None, None]
    for _ in range(_SWEEPS):
        spectra = torch.fft.fft2(kernels, (3 * side, 3 * side)).permute(2, 3, 1, 0)
        parts = torch.view_as_real(spectra).flatten(3)
        # On CUDA, a product with an inner size of 1 would need a C compiler, also in backward.
        power = parts.square().sum(3, keepdim=True) if channels == 1 else parts @ parts.mT
        power = power + power.flip(0).roll(1, 0)
        power = 2 * (power + power.transpose(0, 1)) / aim
        if channels == 1:
            flat = 2 / (1 + power) * parts
        else:
            flat = 2 * _inverse(identity + power, identity) @ parts
        flatter = torch.view_as_complex(flat.unflatten(3, (-1, 2)))
        kernels = torch.fft.ifft2(flatter.permute(3, 2, 0, 1)).real[..., :side, :side]
        kernels = kernels - kernels.mean((2, 3), keepdim=True)
    return kernels


def _inverse(matrices: Tensor, identity: Tensor) -> Tensor:
    """Invert small positive definite matrices by Gauss-Jordan elimination, which needs no pivots.

    On CUDA, ``linalg.inv`` may call a library that a graph cannot capture.
    """
    size, rows = len(identity), torch.cat([matrices, identity.expand_as(matrices)], -1)
    for i, is_pivot in enumerate(identity.bool()[:, :, None]):
        pivot = rows[..., i, None, :] / rows[..., i, None, i, None]
        rows = torch.where(is_pivot, pivot, rows - rows[..., i, None] * pivot)
    return rows[..., size:]


def frame_bound(kernels: Tensor) -> Tensor:
    """Bound the eigenvalues of ``M(ω) = Σₖ ŵₖ(ω) ŵₖ(ω)ᴴ`` over all frequencies ω.

    The sum runs over the four flips of each ``(C, k, k)`` kernel. That makes M real, and even along
    each axis, so that a grid on [0, π]² stands for one on the whole torus.
    """
    # The eigenvalue formula loses half the digits, and MPS has no float64.
    wide = (kernels.cpu() if kernels.is_mps else kernels).double()
    degree = kernels.shape[-1] - 1
    side, points = 2 * degree + 1, _OVERSAMPLING * degree
    spectra = torch.fft.fft2(wide, (side, side))
    power = torch.einsum("kahw,kbhw->abhw", spectra, spectra.conj())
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
