"""A second set of coil sensitivities, where two places of an object fall on one pixel.

This is ESPIRiT (Uecker et al., Magnetic Resonance in Medicine, 2014): the patches of k-space's
centre span a subspace, and at each pixel the sensitivities are eigenvectors of its projector with
the eigenvalue one.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch.runtime.memory import check_fits

_KERNEL = 6  # samples a side
_SIGNAL = 0.02  # of the largest singular value
_GRID = 96  # The maps are smooth, so they are found on at most so many pixels a side.
_FOLDED, _KEPT = 0.97, 0.8  # eigenvalues: that show a fold, and down to which its map is kept
_LEAST_AREA = 0.02
_MAPS = "the sensitivities of so many coils"
_REMEDY = "Compress the coils, or give --sensitivities."


def second_set(centre: Tensor, first: Tensor) -> Tensor | None:
    """Return maps like the ``first``, and orthogonal to those, if the object folds over.

    ``centre`` is the fully sampled middle of k-space, shape ``(coils, rows, columns)``.
    """
    coils, *shape = first.shape
    if coils < 3 or min(centre.shape[1:]) < 2 * _KERNEL:
        return None
    patches = centre.cpu().unfold(1, _KERNEL, 1).unfold(2, _KERNEL, 1).permute(1, 2, 0, 3, 4)
    _, values, rows = torch.linalg.svd(patches.flatten(0, 1).flatten(1), full_matrices=False)
    # The weakest are noise, and with too few patches to have any, nothing can be told.
    kept = values > max(_SIGNAL * values[0], 3 * values[-len(values) // 8])
    grid = [min(size, _GRID) for size in shape]
    check_fits(3 * 8 * (int(kept.sum()) + coils) * coils * grid[0] * grid[1], _MAPS, _REMEDY)
    kernels = rows[kept].view(-1, coils, _KERNEL, _KERNEL)
    images = torch.fft.ifft2(kernels, grid, norm="forward") / _KERNEL
    projector = torch.einsum("kahw,kbhw->hwab", images, images.conj())
    area = (torch.linalg.eigvalsh(projector)[..., -2] > _FOLDED).float().mean()
    if area < _LEAST_AREA:
        return None
    check_fits(5 * 8 * coils**2 * shape[0] * shape[1], _MAPS, _REMEDY)
    others = _resized(projector.flatten(2).permute(2, 0, 1), shape).permute(1, 2, 0)
    own = first.cpu().permute(1, 2, 0)[..., None]
    rest = torch.eye(coils, device="cpu") - own @ own.mH
    values, vectors = torch.linalg.eigh(rest @ others.unflatten(2, (coils, coils)) @ rest)
    maps = vectors[..., -1] * ((values[..., -1:] - _KEPT) / (_FOLDED - _KEPT)).clamp(0, 1)
    # An eigenvector's phase is arbitrary, and the prior needs a smooth one.
    usual = torch.linalg.svd(maps.flatten(0, 1), full_matrices=False).Vh[0]
    maps = maps * torch.sgn(maps @ usual.conj()).conj()[..., None]
    return maps.permute(2, 0, 1).to(first)


def _resized(planes: Tensor, shape: list[int]) -> Tensor:
    """Interpolate periodic planes whose origin is their corner, and move that to the middle."""
    wrapped = F.pad(torch.view_as_real(planes).permute(3, 0, 1, 2), [0, 1, 0, 1], "circular")
    sizes = [size + 1 for size in shape]
    parts = F.interpolate(wrapped, sizes, mode="bilinear", align_corners=True)[..., :-1, :-1]
    result: Tensor = torch.fft.fftshift(torch.complex(*parts), (1, 2))
    return result
