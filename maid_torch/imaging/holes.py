"""A stand-in for pixels that are missing."""

import torch.nn.functional as F
from torch import Tensor


def filled(images: Tensor, known: Tensor | None = None) -> Tensor:
    """Give the pixels that are not ``known`` the mean of the nearest that are, by a pyramid.

    By default all but NaN are known. A plane with no known pixel is zero.
    """
    if (known := ~images.isnan() if known is None else known).all():
        return images
    images = images.where(known, 0.0)
    if max(images.shape[-2:]) == 1:
        return images
    planes, weights = (v.reshape(-1, 1, *v.shape[-2:]) for v in (images, known.expand_as(images)))
    sums, shares = (F.avg_pool2d(F.pad(v.to(images), [1] * 4), 3, 2) for v in (planes, weights))
    coarse = filled(sums / shares, shares > 0)
    fine = F.interpolate(coarse, images.shape[-2:], mode="bilinear")
    return images.where(known, fine.view(images.shape))
