"""Correlation of images with a bank of small kernels, its adjoint, and its kernel gradient."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_weight

_LANES = 8  # A convolution is fastest when its output channels are a multiple of this.

# glibc hands freed blocks back to the system, to fault them in again at the next gradient, until it
# has seen one this large freed. Elsewhere this does nothing.
torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def filter_bank(kernels: Tensor) -> "FilterBank":
    """Return the fastest bank for these ``(K, C, k, k)`` kernels of odd size."""
    untuned = kernels.is_cpu and kernels.dtype == torch.float64
    return _MatrixBank(kernels) if untuned else _ConvolutionBank(kernels)


class FilterBank(ABC):
    """Applies kernels to images with a reflected border."""

    _cpu_block: int  # responses at a time: what stays in a CPU's cache between passes

    def __init__(self, kernels: Tensor) -> None:
        self._count, self._channels, self._size, _ = kernels.shape

    def blocks(self, x: Tensor) -> list[slice]:
        """Cut a batch evenly into parts that are best filtered at once."""
        parts = -(-self._count * x[:, 0].numel() // self._cpu_block) if x.is_cpu else 1
        step = -(-len(x) // parts)
        return [slice(i, i + step) for i in range(0, len(x), step)]

    def extend(self, x: Tensor) -> Tensor:
        """Add the border that :meth:`analyse` expects."""
        return _reflect(x, self._size // 2)

    def fold(self, extended: Tensor) -> Tensor:
        """The adjoint of :meth:`extend`."""
        return _reflect_adjoint(extended, self._size // 2)

    @abstractmethod
    def analyse(self, extended: Tensor) -> Tensor:
        """Return the responses, shape ``(B, K, H, W)``."""

    @abstractmethod
    def synthesise(self, responses: Tensor) -> Tensor:
        """The adjoint of :meth:`analyse`."""

    @abstractmethod
    def kernel_gradient(self, extended: Tensor, responses: Tensor) -> Tensor:
        """Return the gradient of ``⟨analyse(extended), responses⟩`` in the kernels."""


class _ConvolutionBank(FilterBank):
    """A convolution with one input or output channel is slow, so kernel columns become channels.

    The image is laid out as its ``k`` horizontal shifts, and convolved with ``k × 1`` kernels.
    """

    _cpu_block = 2**21

    def __init__(self, kernels: Tensor) -> None:
        super().__init__(kernels)
        self._columns = kernels.transpose(2, 3).reshape(self._count, -1, self._size, 1)

    @cached_property
    def _weight(self) -> Tensor:
        return self._columns.contiguous(memory_format=torch.channels_last)

    @cached_property
    def _padded_weight(self) -> Tensor:
        padded = F.pad(self._columns, (0, 0, 0, 0, 0, -self._columns.shape[1] % _LANES))
        return padded.contiguous(memory_format=torch.channels_last)

    def analyse(self, extended: Tensor) -> Tensor:
        return F.conv2d(self._shifts(extended), self._weight)

    def synthesise(self, responses: Tensor) -> Tensor:
        shifts = F.conv_transpose2d(responses, self._padded_weight)[:, : self._columns.shape[1]]
        return _overlap(shifts.unflatten(1, (self._channels, self._size)), 3)

    def kernel_gradient(self, extended: Tensor, responses: Tensor) -> Tensor:
        columns = conv2d_weight(self._shifts(extended), self._columns.shape, responses)
        return columns.reshape(self._count, self._channels, self._size, self._size).transpose(2, 3)

    def _shifts(self, extended: Tensor) -> Tensor:
        shifts = extended.unfold(3, self._size, 1).permute(0, 2, 3, 1, 4)  # (B, H, W, C, k)
        return shifts.contiguous().flatten(3).permute(0, 3, 1, 2)


class _MatrixBank(FilterBank):
    """Patches and a matrix product, for float64 on a CPU, which has no tuned convolution."""

    _cpu_block = 2**20

    def __init__(self, kernels: Tensor) -> None:
        super().__init__(kernels)
        self._matrix = kernels.flatten(1)

    def analyse(self, extended: Tensor) -> Tensor:
        patches = self._patches(extended)
        return (self._matrix @ patches.flatten(2)).unflatten(2, patches.shape[2:])

    def synthesise(self, responses: Tensor) -> Tensor:
        patches = self._matrix.T @ responses.flatten(2)
        patches = patches.view(len(responses), -1, self._size, self._size, *responses.shape[2:])
        return _overlap(_overlap(patches, 3), 3)

    def kernel_gradient(self, extended: Tensor, responses: Tensor) -> Tensor:
        products = responses.flatten(2) @ self._patches(extended).flatten(2).mT
        return products.sum(0).view(self._count, self._channels, self._size, self._size)

    def _patches(self, extended: Tensor) -> Tensor:
        """Return every shift of the images, shape ``(B, C·k·k, H, W)``."""
        height, width = (size - self._size + 1 for size in extended.shape[2:])
        return extended.unfold(2, height, 1).unfold(3, width, 1).contiguous().flatten(1, 3)


def _overlap(shifts: Tensor, axis: int) -> Tensor:
    """Add up the slices of axis 2, with slice ``i`` moved by ``i`` along the result's ``axis``."""
    slices = shifts.unbind(2)
    shape, length = list(slices[0].shape), slices[0].shape[axis]
    shape[axis] += len(slices) - 1
    total = shifts.new_zeros(shape)
    for offset, part in enumerate(slices):
        total.narrow(axis, offset, length).add_(part)
    return total


def correlate(x: Tensor, kernels: Tensor, stride: int = 1) -> Tensor:
    """Return the responses that a bank gives, in the plain form that autograd can differentiate."""
    return F.conv2d(_reflect(x, kernels.shape[-1] // 2), kernels, stride=stride)


def check_size(x: Tensor, size: int) -> None:
    """Raise unless the images can be reflected far enough for kernels of side ``size``."""
    if min(x.shape[2:]) <= size // 2:
        raise ValueError(
            f"An image of {x.shape[2]}×{x.shape[3]} pixels is too small for kernels of size "
            f"{size}: it needs at least {size // 2 + 1} a side."
        )


def _reflect(x: Tensor, width: int) -> Tensor:
    """Pad by reflection. Unlike ``F.pad``, this has a deterministic backward pass on CUDA."""
    check_size(x, 2 * width + 1)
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
