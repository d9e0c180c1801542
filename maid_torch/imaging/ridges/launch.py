"""Launching the Triton kernels: their block sizes, their outputs, and compiling without a GPU."""

from collections.abc import Iterator
from contextlib import nullcontext
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from maid_torch.imaging.ridges.cells import CELL

JOBS = "gradient", "product", "mixed", "thresholds"
INTERPRETED = 90
"""The architecture whose block sizes Triton's interpreter takes."""

_TENSOR_CORES = 80  # From this architecture on, three TF32 products give float32's accuracy.
_GATHERED = 256  # pixels in a program
# The largest that spill no registers at the shipped models' sizes. See `Variant.blocks`.
_BLOCKS = {
    "gradient": (64, 128, 16, 8),
    "product": (32, 128, 16, 8),
    "mixed": (64, 32, 16, 4),
    "thresholds": (64, 32, 16, 4),
}


class Variant(NamedTuple):
    """All that a kernel is compiled for."""

    job: str
    filters: int
    channels: int
    size: int
    fading: bool
    adaptive: bool
    architecture: int  # 90 for sm_90

    @property
    def taps(self) -> int:
        return self.channels * self.size**2

    @property
    def blocks(self) -> tuple[int, int, int, int]:
        """The pixels, filters and taps that a program holds at once, and its warps.

        They are fixed, since tuning by time would let runs differ.
        """
        pixels, filters, taps, warps = _BLOCKS[self.job]
        if self.architecture < _TENSOR_CORES:
            pixels, filters, taps, warps = 32, 32, 16, 4
        return pixels, min(filters, _padded(self.filters)), min(taps, _padded(self.size**2)), warps

    @property
    def groups(self) -> int:
        return -(-self.filters // self.blocks[1])

    @property
    def floats(self) -> int:
        """How many it reads or writes at most for a pixel."""
        written = self.groups * self.taps
        if self.job == "mixed":
            written = -(-self.filters * (2 * self.taps + 1) // self.blocks[0])
        return max(written, self.filters)

    @property
    def options(self) -> dict[str, int]:
        return {"num_warps": self.blocks[3], "num_stages": 1}

    @property
    def constants(self) -> dict[str, Any]:
        precision = "tf32x3" if self.architecture >= _TENSOR_CORES else "ieee"
        names = "JOB", "K", "C", "SIZE", "FADING", "ADAPTIVE", "PIXELS", "FILTERS", "TAPS"
        return dict(zip(names, (*self[:6], *self.blocks[:3]), strict=True), PRECISION=precision)

    @property
    def gathering(self) -> dict[str, int] | None:
        """The constants of the second kernel, if the job has one."""
        constants = {"GROUPS": self.groups, "C": self.channels, "SIZE": self.size}
        return constants | {"PIXELS": _GATHERED} if self.job in JOBS[:2] else None


def _padded(count: int) -> int:
    """Return a power of two that a matrix product takes."""
    return max(16, 1 << (count - 1).bit_length())


def _kernels() -> Any:
    return import_module("maid_torch.imaging.ridges.triton_kernels")


def launch(variant: Variant, x: Tensor, *others: Tensor) -> Tensor:
    """Do a job on images with their border. The ``others`` are the kernel's further inputs.

    It returns a gradient or a product like x, a row of derivatives for each filter, or a tensor
    like the thresholds. All tensors must be contiguous, and small enough for offsets of 32 bits.
    """
    count, height, width = sizes = len(x), *(side - variant.size + 1 for side in x.shape[2:])
    cells, pixels = (-(-height // CELL), -(-width // CELL)), count * height * width
    if variant.job == "thresholds":
        pixels = count * CELL**2 * cells[0] * cells[1]
    blocks = -(-pixels // variant.blocks[0])
    shapes = {
        "mixed": (blocks, variant.filters, 2 * variant.taps + 1),
        "thresholds": (count, variant.filters, *cells),
    }
    out = x.new_empty(shapes.get(variant.job, (variant.groups, variant.taps, pixels)))
    with torch.cuda.device(x.device) if x.is_cuda else nullcontext():
        first = _kernels().ridges[blocks, variant.groups]
        first(x, *others, out, *sizes, **variant.constants, **variant.options)
        if constants := variant.gathering:
            taps, out = out, x.new_empty(x.shape)
            _kernels().gather[(-(-x.numel() // _GATHERED),)](taps, out, *sizes, **constants)
    return out.sum(0) if variant.job == "mixed" else out


def compiled(variant: Variant) -> Iterator[Any]:
    """Yield a job's kernels as Triton compiles them for their architecture. This needs no GPU."""
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource, compile

    first = _kernels().ridges, variant.constants, variant.options
    for kernel, constants, options in (first, (_kernels().gather, variant.gathering, {})):
        if constants:
            types = dict.fromkeys(("count", "height", "width"), "i32")
            types |= dict.fromkeys(constants, "constexpr")
            signature = {name: types.get(name, "*fp32") for name in kernel.arg_names}
            target = GPUTarget("cuda", variant.architecture, 32)
            yield compile(ASTSource(kernel, signature, constants), target, options)
