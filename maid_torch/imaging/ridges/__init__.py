"""The hot loop: closed-form derivatives of a sum of functions of filter responses."""

from torch import Tensor

from maid_torch.imaging.ridges import compiled, fused
from maid_torch.imaging.ridges.base import Ridges, RidgeSum
from maid_torch.imaging.ridges.portable import PortableSum


def ridge_sum(ridges: Ridges, x: Tensor) -> RidgeSum:
    """Return the fastest implementation for images like ``x``."""
    kernels, gains = ridges.kernels.detach(), ridges.gains.detach()
    alike = x.is_cpu and kernels.is_cpu and x.dtype == kernels.dtype
    kind: type[RidgeSum] = PortableSum
    if fused.suits(ridges, x):
        kind = fused.FusedSum
    elif alike and x.dtype in compiled.libraries(*ridges.kind):
        kind = compiled.CompiledSum
    return kind(kernels, gains, ridges.potential.detached(), ridges.mirrored, ridges.adaptive)
