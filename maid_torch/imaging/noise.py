"""Seeded noise that is the same on every device and rank, and estimates of an image's own."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

_BLOCK = 2**20  # numbers drawn at a time

_SIDE = 7  # of the patches that an estimate is made from
_MOST_PATCHES = 60_000
_PATCHES_A_PIXEL = 8  # Fewer patches than this for each pixel of one give no estimate.
_COARSE = 8  # The strongest components, which tell how much structure a patch has.
_FLATTEST = 0.5  # the share of the patches that is kept


def white_noise(shape: Sequence[int], seed: int | Sequence[int]) -> Tensor:
    """Return standard normal noise, as float64 on the CPU."""
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(tuple(shape)))


def gaussian_noise(
    sigma: float, seed: int | Sequence[int], skip: int = 0
) -> Callable[[Tensor], Tensor]:
    """Return a function that adds noise of standard deviation ``sigma``, without clipping.

    Its samples get the noise that they would after ``skip`` others in the same batch.
    """

    def add(x: Tensor) -> Tensor:
        rng, noise = np.random.default_rng(seed), torch.empty(x.shape, dtype=x.dtype, device="cpu")
        skipped = skip * x[0].numel()
        for start in range(0, skipped, _BLOCK):
            rng.standard_normal(min(_BLOCK, skipped - start))
        for part in noise.view(-1).split(_BLOCK):
            part.copy_(torch.from_numpy(sigma * rng.standard_normal(len(part))))
        return x + noise.to(x.device)

    return add


def estimate_sigma(image: Tensor) -> float | None:
    """Estimate the level of white noise in ``(C, H, W)``. Return ``None`` if it is too small.

    Small patches of an image fill few dimensions, and in the others there is only noise (Chen, Zhu
    and Heng, ICCV 2015). Patches that hold NaN or are constant, as padding is, are left out.
    """
    for side in range(_SIDE, 2, -1):
        patches = _patches(image.detach(), side)
        if len(patches) * _FLATTEST >= _PATCHES_A_PIXEL * side**2:
            break
    else:
        return None if image.max() != image.min() else 0.0
    # Choosing by the strong components leaves the noise in the weak ones as it is.
    strong = torch.linalg.eigh(patches.T.cov()).eigenvectors[:, -min(_COARSE, side) :]
    structure = (patches @ strong).norm(dim=1)
    flattest = patches[structure <= structure.quantile(_FLATTEST)]
    # The mean was taken out, and the choice has thinned the strong components.
    rest = flattest - flattest @ strong @ strong.T
    variances = torch.linalg.eigvalsh(rest.T.cov())[1 + strong.shape[1] :]
    # Variances of pure noise lie evenly around their mean. Structure adds a tail.
    while variances.mean() > variances.quantile(0.5):
        variances = variances[:-1]
    return math.sqrt(max(0.0, variances.mean().item()))


def _patches(image: Tensor, side: int) -> Tensor:
    """Return usable patches from all over the image, less their means, as float64 on the CPU."""
    if min(image.shape[1:]) < side:
        return torch.zeros(0, side**2, device="cpu")
    stride = math.ceil(math.sqrt(image.numel() / _MOST_PATCHES))
    windows = image.unfold(1, side, stride).unfold(2, side, stride)
    patches = windows.reshape(-1, side**2).cpu().double()
    varied = (patches.diff() != 0).sum(1) > side**2 // 4
    if varied.sum() * _FLATTEST < _PATCHES_A_PIXEL * side**2:  # A drawing: flat, and truly clean.
        varied.fill_(True)
    patches = patches[varied & patches.isfinite().all(1)]
    return patches - patches.mean(1, keepdim=True)
