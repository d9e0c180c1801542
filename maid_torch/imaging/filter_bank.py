"""Correlation of images with a bank of small kernels, its adjoint, and its kernel gradient."""

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_weight

_LANES = 8  # Convolution libraries work on channels in multiples of this.
_CPU_BLOCK = 2**21  # responses at a time: what stays in a CPU's cache between passes


class FilterBank:
    """Applies ``(K, C, k, k)`` kernels of odd size to images with a reflected border.

    A convolution with one input or output channel is slow. So a kernel's columns become channels:
    the image is laid out as its ``k`` horizontal shifts, and convolved with ``k × 1`` kernels.
    """

    def __init__(self, kernels: Tensor) -> None:
        self._count, self._channels, self._size, _ = kernels.shape
        self._taps = -(-self._size // _LANES) * _LANES if self._channels == 1 else self._size
        columns = F.pad(kernels, (0, self._taps - self._size)).transpose(2, 3)
        self._weight = columns.reshape(self._count, -1, self._size, 1).contiguous(
            memory_format=torch.channels_last
        )

    def blocks(self, x: Tensor) -> list[slice]:
        """Cut a batch into parts that are best filtered at once."""
        step = max(1, _CPU_BLOCK // (self._count * x[0, 0].numel())) if x.is_cpu else len(x)
        return [slice(i, i + step) for i in range(0, len(x), step)]

    def extend(self, x: Tensor) -> Tensor:
        """Add the border that :meth:`analyse` expects."""
        return F.pad(reflect(x, self._size // 2), (0, self._taps - self._size))

    def fold(self, extended: Tensor) -> Tensor:
        """The adjoint of :meth:`extend`."""
        width = extended.shape[3] - (self._taps - self._size)
        return _reflect_adjoint(extended[..., :width], self._size // 2)

    def analyse(self, extended: Tensor) -> Tensor:
        """Return the responses, shape ``(B, K, H, W)``."""
        return F.conv2d(self._shifts(extended), self._weight)

    def synthesise(self, responses: Tensor) -> Tensor:
        """The adjoint of :meth:`analyse`."""
        shifts = F.conv_transpose2d(responses, self._weight)
        shifts = shifts.unflatten(1, (self._channels, self._taps)).permute(0, 1, 3, 4, 2)
        shape = (*shifts.shape[:3], shifts.shape[3] + self._taps - 1)
        extended: Tensor = torch.ops.aten.unfold_backward(shifts, shape, 3, self._taps, 1)
        return extended

    def kernel_gradient(self, extended: Tensor, responses: Tensor) -> Tensor:
        """Return the gradient of ``⟨analyse(extended), responses⟩`` in the kernels."""
        columns = conv2d_weight(self._shifts(extended), self._weight.shape, responses)
        columns = columns.reshape(self._count, self._channels, self._taps, self._size)
        return columns[:, :, : self._size].transpose(2, 3)

    def _shifts(self, extended: Tensor) -> Tensor:
        shifts = extended.unfold(3, self._taps, 1).permute(0, 2, 3, 1, 4)  # (B, H, W, C, taps)
        return shifts.contiguous().flatten(3).permute(0, 3, 1, 2)


def reflect(x: Tensor, width: int) -> Tensor:
    """Pad by reflection. Unlike ``F.pad``, this has a deterministic backward pass on CUDA."""
    if min(x.shape[2:]) <= width:
        raise ValueError(
            f"An image of {x.shape[2]}×{x.shape[3]} pixels is too small for kernels of size "
            f"{2 * width + 1}: it needs at least {width + 1} a side."
        )
    for axis in (2, 3):
        head, tail = x.narrow(axis, 1, width), x.narrow(axis, x.shape[axis] - 1 - width, width)
        x = torch.cat([head.flip(axis), x, tail.flip(axis)], axis)
    return x


def _reflect_adjoint(x: Tensor, width: int) -> Tensor:
    for axis in (2, 3):
        size = x.shape[axis] - 2 * width
        head, x, tail = x.split([width, size, width], axis)
        x = x.clone()
        x.narrow(axis, 1, width).add_(head.flip(axis))
        x.narrow(axis, size - 1 - width, width).add_(tail.flip(axis))
    return x
