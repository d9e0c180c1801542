"""The level of white noise in an image."""

import math

import torch
from torch import Tensor

from maid_torch.imaging.noise.drawing import white_noise

_PURE_SEED = 1013
_SIDE = 7  # of the patches that an estimate is made from
_MOST_PATCHES = 60_000
_LEAST_PATCHES, _ENOUGH_PATCHES = 6, 15  # for each pixel of one
_COARSE = 8  # The strongest components, which tell how much structure a patch has.
_FLATTEST = 0.05  # the share of the patches that is kept, if that is enough
_WEAKEST = 6  # the components that count as noise in any case
_CLIPPED = 0.05  # the share of a patch that may be at the least or the largest value
_LEAK = 0.4
_ALIKE = 1.04  # A stronger one counts too if it is within this factor of those before.


def estimate_sigma(image: Tensor) -> float | None:
    """Estimate the level of white noise in ``(C, H, W)``. Return ``None`` if it is too small.

    In the flattest patches, the weakest principal components hold only noise (after Liu, Tanaka and
    Okutomi, IEEE TIP 2013). A finite sample makes them look weaker still, so they are measured
    against those of pure noise. Patches that hold NaN, are constant or are clipped are left out.
    """
    stride = math.ceil(math.sqrt(image.numel() / _MOST_PATCHES))
    for side in range(min(_SIDE, *image.shape[1:]), 2, -1):
        patches = _patches(image.detach(), side, stride)
        if len(patches) >= _LEAST_PATCHES * side**2:
            break
    else:
        return None if image.max() != image.min() else 0.0
    apart = min(stride, side)  # Patches that are further apart are no more independent.
    across = math.ceil(math.sqrt(len(patches))) * apart + side
    pure = _patches(white_noise((1, across, across), _PURE_SEED), side, apart)[: len(patches)]
    ratios = _weak_variances(patches) / _weak_variances(pure)
    count = min(_WEAKEST, len(ratios))
    while count < len(ratios) and ratios[count] <= _ALIKE * ratios[:count].mean():
        count += 1
    # Texture that lifts the middle components has not quite spared the weakest.
    floor = ratios[:count].mean().item()
    leak = _LEAK * max(0.0, ratios.median().item() - floor)
    return math.sqrt(max(0.0, floor - leak, _LEAK * floor))


def _weak_variances(patches: Tensor) -> Tensor:
    """Return the rising variances of the flattest patches, in all but the strong components."""
    size = patches.shape[1]
    # Choosing by the strong components leaves the noise in the others as it is.
    strong = torch.linalg.eigh(patches.T.cov()).eigenvectors[:, -min(_COARSE, size // 3) :]
    kept = max(int(_FLATTEST * len(patches)), _ENOUGH_PATCHES * size)
    flattest = patches[(patches @ strong).norm(dim=1).argsort(stable=True)[:kept]]
    rest = flattest - flattest @ strong @ strong.T
    variances: Tensor = torch.linalg.eigvalsh(rest.T.cov())
    return variances[1 + strong.shape[1] :]  # The others are zero: the mean is out too.


def _patches(image: Tensor, side: int, stride: int) -> Tensor:
    """Return the usable patches on a grid, less their means, as float64 on the CPU."""
    windows = image.unfold(1, side, stride).unfold(2, side, stride)
    patches = windows.reshape(-1, side**2).cpu().double()
    varied = (patches.diff() != 0).sum(1) > side**2 // 2
    if varied.sum() < max(_LEAST_PATCHES * side**2, _FLATTEST * len(patches)):
        varied.fill_(True)  # A drawing: flat, and truly clean.
    patches = patches[varied & patches.isfinite().all(1)]
    if len(patches):  # Clipping at black or white cuts the noise, so those would be the flattest.
        low, high = patches.aminmax()
        whole = ((patches == low) | (patches == high)).sum(1) <= _CLIPPED * side**2
        if whole.sum() >= max(_ENOUGH_PATCHES * side**2, _FLATTEST * len(patches)):
            patches = patches[whole]
    return patches - patches.mean(1, keepdim=True)
