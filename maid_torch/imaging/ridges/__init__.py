"""The hot loop: closed-form derivatives of a sum of convex functions of filter responses."""

from torch import Tensor

from maid_torch.imaging.ridges import compiled
from maid_torch.imaging.ridges.base import RidgeSum
from maid_torch.imaging.ridges.portable import PortableSum


def ridge_sum(kernels: Tensor, gains: Tensor, bends: Tensor | None, x: Tensor) -> RidgeSum:
    """Return the fastest implementation for images like ``x``."""
    alike = x.is_cpu and kernels.is_cpu and x.dtype == kernels.dtype
    kind = compiled.CompiledSum if alike and x.dtype in compiled.libraries() else PortableSum
    return kind(kernels.detach(), gains.detach(), None if bends is None else bends.detach())
