"""PSNR and SSIM of ``(B, C, H, W)`` images whose white is 1. Both are differentiable."""

import torch.nn.functional as F
from torch import Tensor

_WINDOW = 7


def psnr(x: Tensor, clean: Tensor) -> Tensor:
    """Return each image's peak signal-to-noise ratio in dB."""
    return -10 * (x - clean).square().mean((1, 2, 3)).log10()


def ssim(x: Tensor, clean: Tensor) -> Tensor:
    """Return each image's structural similarity, with scikit-image's default settings."""
    if min(x.shape[2:]) < _WINDOW:
        raise ValueError(f"SSIM needs images of at least {_WINDOW}×{_WINDOW} pixels.")

    def local_mean(image: Tensor) -> Tensor:
        return F.avg_pool2d(F.avg_pool2d(image, (_WINDOW, 1), 1), (1, _WINDOW), 1)

    a, b = local_mean(x), local_mean(clean)
    product, squares = a * b, a * a + b * b
    unbiased = _WINDOW**2 / (_WINDOW**2 - 1)
    covariance = unbiased * (local_mean(x * clean) - product)
    variances = unbiased * (local_mean(x * x + clean * clean) - squares)
    luminance = (2 * product + 0.01**2) / (squares + 0.01**2)
    structure = (2 * covariance + 0.03**2) / (variances + 0.03**2)
    return (luminance * structure).mean((1, 2, 3))
