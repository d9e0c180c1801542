"""A ridge sum's derivatives by compiled.cpp, for Linux CPUs with a C++ compiler."""

import ctypes
import os
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from pathlib import Path

import torch
from torch import Tensor

from maid_torch.imaging.ridges.base import RidgeSum
from maid_torch.imaging.ridges.filter_bank import check_size
from maid_torch.solvers.rows import Operator

_TYPES = {torch.float32: "float", torch.float64: "double"}
# No -ffast-math: the certificates need IEEE arithmetic, and NaN must spread.
_FLAGS = "-std=c++17 -O2 -fpeel-loops -march=native -fno-math-errno -fopenmp -shared -fPIC"
_TWO_BANDS = 32  # An image has work for one thread in about this many rows.


@cache
def libraries() -> dict[torch.dtype, ctypes.CDLL]:
    """Compile and load the code for each type. The result is empty if that cannot be done here.

    Each process builds its own. A stored one could meet another processor on a cluster's next node.
    """
    if sys.platform != "linux":  # On macOS a second OpenMP runtime beside PyTorch's aborts.
        return {}
    try:
        with ThreadPoolExecutor() as pool:
            return dict(zip(_TYPES, pool.map(_build, _TYPES.values()), strict=True))
    except (OSError, ValueError, subprocess.SubprocessError):
        return {}


def _build(real: str) -> ctypes.CDLL:
    command = shlex.split(f"{os.environ.get('CXX', 'c++')} {_FLAGS} -DREAL={real}")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        source, target = Path(__file__).with_suffix(".cpp"), f"{folder}/{real}.so"
        subprocess.run(
            [*command, source, "-o", target], check=True, capture_output=True, timeout=120
        )
        return ctypes.CDLL(target)


class _Job(ctypes.Structure):
    """The layout of ``Job`` in compiled.cpp."""

    _fields_ = (("sizes", ctypes.c_long * 8), ("weights", ctypes.c_void_p * 3))


class CompiledSum(RidgeSum):
    """One pass over the images, in which the responses stay in the cache."""

    def gradient(self, x: Tensor) -> Tensor:
        out = x.new_zeros(x.shape)
        self._run("gradient", x, out)
        return out

    def hessian(self, x: Tensor) -> Operator:
        shape = batch, _, height, width = x.shape
        curvatures = x.new_empty(batch, height, self._code.padded_width(width), len(self.kernels))
        self._run("curvatures", x, curvatures)

        def product(v: Tensor) -> Tensor:
            out = curvatures.new_zeros(shape)
            self._run("hessian_product", v.expand(shape), curvatures, out)
            return out

        return product

    def slope_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        through_u, through_w = x.new_zeros(2, _shares(x), *self.kernels.shape)
        through_bends = x.new_zeros(_shares(x), len(self.kernels))
        self._run("slope_derivatives", x, v.expand_as(x), through_u, through_w, through_bends)
        return through_u.sum(0).mT, through_w.sum(0).mT, through_bends.sum(0)

    @property
    def _code(self) -> ctypes.CDLL:
        return libraries()[self.kernels.dtype]

    @cached_property
    def _weights(self) -> list[Tensor]:
        """The arrays of ``Job``, which all products with one Hessian share."""
        taps, count = self.kernels.mT.flatten(1), len(self.kernels)
        bends = taps.new_zeros(count) if self.bends is None else self.bends.expand(count, 1, 1)
        return self._packed(taps.T, taps * self.gains.view(count, 1), bends)

    def _packed(self, *tensors: Tensor) -> list[Tensor]:
        return [tensor.to(self.kernels).contiguous() for tensor in tensors]

    def _run(self, name: str, images: Tensor, *others: Tensor) -> None:
        """Call a function of compiled.cpp, which trusts what it gets."""
        count, channels, size, _ = self.kernels.shape
        check_size(images, size)
        if images.shape[1] != channels:
            raise ValueError(f"The kernels take {channels} channels, not {images.shape[1]}.")
        tensors = self._weights + self._packed(images, *others)
        pointers = [ctypes.c_void_p(tensor.data_ptr()) for tensor in tensors]
        sizes = *images.shape, count, size, torch.get_num_threads(), _shares(images)
        self._code[name](ctypes.byref(_Job(sizes, tuple(pointers[:3]))), *pointers[3:])


def _shares(images: Tensor) -> int:
    """Return how many parts to cut the work into: enough that a slow thread holds up no other."""
    return min(16 * torch.get_num_threads(), len(images) * -(-images.shape[2] // _TWO_BANDS))
