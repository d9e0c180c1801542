"""Correlation of images with a bank of small kernels, its adjoint, and its kernel gradient."""

from collections.abc import Sequence
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_weight

from maid_torch.imaging.borders import SMALL_SIDE, extend, extend_plainly, fold
from maid_torch.runtime.prepared import cached

_LANES = 8  # A CPU's convolution is fastest when its output channels are a multiple of this.

# glibc hands freed blocks back to the system, to fault them in again at the next gradient, until it
# has seen one this large freed. Elsewhere this does nothing.
torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def filter_bank(kernels: Tensor, repeat_edge: bool) -> "FilterBank":
    """Return the fastest bank for these ``(K, C, k, k)`` kernels of odd size."""
    untuned = kernels.is_cpu and kernels.dtype == torch.float64
    return (_MatrixBank if untuned else FilterBank)(kernels, repeat_edge)


class FilterBank:
    """Applies kernels to images with a reflected border.

    A convolution with one input or output channel is slow, so kernel columns become channels: the
    image is laid out as its ``k`` horizontal shifts, and convolved with ``k × 1`` kernels.
    """

    _cpu_block = 2**21  # responses at a time: what stays in a CPU's cache between passes

    def __init__(self, kernels: Tensor, repeat_edge: bool) -> None:
        self._kernels, self._repeat_edge = kernels, repeat_edge
        self._count, self._channels, self._size, _ = kernels.shape

    def blocks(self, x: Tensor) -> Sequence[Tensor]:
        """Cut a batch evenly into parts that are best filtered at once."""
        check_size(x, self._size)
        responses = self._count * x.numel() // self._channels
        return x.chunk(-(-responses // self._cpu_block)) if x.is_cpu else [x]

    def analyse(self, x: Tensor) -> Tensor:
        """Return the responses, shape ``(B, K, H, W)``."""
        return self.responses(self.shifts(x))

    def shifts(self, x: Tensor) -> Tensor:
        """Return images in the form that the kernels act on."""
        if max(x.shape[2:]) > SMALL_SIDE:
            return self._windows(self._extended(x)).permute(0, 3, 1, 2)

        def places() -> Tensor:
            pixels = torch.arange(x[0].numel(), device=x.device).view(1, *x.shape[1:])
            return self._windows(extend_plainly(pixels, self._size // 2, self._repeat_edge))

        index = cached(
            ("shifts", x.shape[1:], self._size, self._repeat_edge, x.device), places, constant=True
        )
        shifts = x.flatten(1).gather(1, index.view(1, -1).expand(len(x), -1))
        return shifts.view(len(x), *index.shape[1:]).permute(0, 3, 1, 2)

    def responses(self, shifts: Tensor) -> Tensor:
        return F.conv2d(shifts, self._weight)

    def synthesise(self, responses: Tensor) -> Tensor:
        """The adjoint of :meth:`analyse`."""
        shifts = F.conv_transpose2d(responses, self._padded_weight)[:, : self._weight.shape[1]]
        windows = shifts.unflatten(1, (self._channels, self._size)).permute(0, 1, 3, 4, 2)
        return self._folded(_overlap(windows, 3))

    def kernel_gradient(self, shifts: Tensor, responses: Tensor) -> Tensor:
        """Return the gradient of ``⟨self.responses(shifts), responses⟩`` in the kernels."""
        columns = conv2d_weight(shifts, self._weight.shape, responses)
        return columns.reshape(self._kernels.shape).transpose(2, 3)

    @cached_property
    def _weight(self) -> Tensor:
        columns = self._kernels.transpose(2, 3).reshape(self._count, -1, self._size, 1)
        return columns.contiguous(memory_format=torch.channels_last)

    @cached_property
    def _padded_weight(self) -> Tensor:
        padded = F.pad(self._weight, (0, 0, 0, 0, 0, -self._weight.shape[1] % _LANES))
        return padded.contiguous(memory_format=torch.channels_last)

    def _extended(self, x: Tensor) -> Tensor:
        return extend(x, self._size // 2, self._repeat_edge)

    def _folded(self, extended: Tensor) -> Tensor:
        return fold(extended, self._size // 2, self._repeat_edge)

    def _windows(self, extended: Tensor) -> Tensor:
        return extended.unfold(3, self._size, 1).permute(0, 2, 3, 1, 4).contiguous().flatten(3)


class _MatrixBank(FilterBank):
    """Patches and a matrix product, for float64 on a CPU, which has no tuned convolution."""

    _cpu_block = 2**20

    def shifts(self, x: Tensor) -> Tensor:
        """Return every shift of the images, shape ``(B, C·k·k, H, W)``."""
        shifts = self._extended(x).unfold(2, x.shape[2], 1).unfold(3, x.shape[3], 1)
        return shifts.contiguous().flatten(1, 3)

    def responses(self, shifts: Tensor) -> Tensor:
        return (self._kernels.flatten(1) @ shifts.flatten(2)).unflatten(2, shifts.shape[2:])

    def synthesise(self, responses: Tensor) -> Tensor:
        patches = self._kernels.flatten(1).T @ responses.flatten(2)
        size = tuple(side + self._size - 1 for side in responses.shape[2:])
        return self._folded(F.fold(patches, size, self._size))

    def kernel_gradient(self, shifts: Tensor, responses: Tensor) -> Tensor:
        return (responses.flatten(2) @ shifts.flatten(2).mT).sum(0).view(self._kernels.shape)


def _overlap(windows: Tensor, axis: int) -> Tensor:
    """The adjoint of ``unfold(axis, k, 1)``, in one operation."""
    *shape, size = windows.shape
    shape[axis] += size - 1
    total: Tensor = torch.ops.aten.unfold_backward(windows, shape, axis, size, 1)
    return total


def correlate(x: Tensor, kernels: Tensor, repeat_edge: bool = False) -> Tensor:
    """Return the responses that a bank gives, in the plain form that autograd can differentiate."""
    check_size(x, kernels.shape[-1])
    return F.conv2d(extend_plainly(x, kernels.shape[-1] // 2, repeat_edge), kernels)


def sampled(x: Tensor, kernels: Tensor, repeat_edge: bool, stride: int) -> Tensor:
    """Return the responses on a coarse grid, in few operations and not for autograd."""
    check_size(x, kernels.shape[-1])
    return F.conv2d(extend(x, kernels.shape[-1] // 2, repeat_edge), kernels, stride=stride)


def check_size(x: Tensor, size: int) -> None:
    """Raise unless the images can be reflected far enough for kernels of side ``size``."""
    if min(x.shape[2:]) <= size // 2:
        raise ValueError(
            f"An image of {x.shape[2]}×{x.shape[3]} pixels is too small for kernels of size "
            f"{size}: it needs at least {size // 2 + 1} a side."
        )
