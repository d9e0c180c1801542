"""A ridge sum's derivatives by Triton kernels, for float32 on a GPU, and when those are used."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import product

import torch
from torch import Tensor

from maid_torch.imaging.borders import extend, fold
from maid_torch.imaging.noise import white_noise
from maid_torch.imaging.ridges.base import Ridges, SlopeDerivatives
from maid_torch.imaging.ridges.cells import CELL, cells_of
from maid_torch.imaging.ridges.launch import INTERPRETED, Variant, launch
from maid_torch.imaging.ridges.portable import PortableSum
from maid_torch.imaging.ridges.potentials import Bent, Fading
from maid_torch.runtime import work
from maid_torch.runtime.memory import is_out_of_memory
from maid_torch.runtime.precision import full_precision
from maid_torch.solvers.rows import Operator

SWITCH = "MAID_TORCH_TRITON"

_OLDEST = 75  # architecture
# Compiling pays from so many multiplications in the responses: of a whole run, on which all ranks
# and chunks agree, or outside a run of one call.
_LEAST_IN_A_RUN, _LEAST_IN_A_CALL = 2**44, 2**33
_UNLIMITED = 2**20  # the evaluations that a run with no budget counts as
_TILE_FLOATS = 2**27  # in any tensor of one launch. That also keeps its offsets within 32 bits.
_TOLERANCE = 5e-5  # of the first use's check. Plain TF32 would be ten times as far off.


@dataclass
class KernelUse:
    """What has become of the kernels in this process."""

    checked: dict[tuple[Variant, torch.device], float] = field(default_factory=dict)  # errors
    refusal: str | None = None  # why the portable path is used, for good
    faulty: bool = False  # whether that is because a kernel disagreed


use = KernelUse()


class _Refused(Exception):
    """The kernels have failed their first use."""


def is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def why_unused(device: torch.device) -> str | None:
    """Say why no kernel runs on this device, however large the work."""
    if os.environ.get(SWITCH) == "0":
        return f"{SWITCH} is 0"
    if not is_interpreted():
        if device.type != "cuda" or torch.version.hip or not torch.cuda.is_available():
            return "they are for CUDA"
        if _architecture(device) < _OLDEST:
            return f"they need sm_{_OLDEST} or later"
    return use.refusal


@cache
def _architecture(device: torch.device) -> int:
    if device.type != "cuda":
        return INTERPRETED
    major, minor = torch.cuda.get_device_capability(device)
    return 10 * major + minor


def suits(ridges: Ridges, x: Tensor) -> bool:
    """Whether :class:`FusedSum` takes these ridges, for images of this type and device."""
    alike = x.dtype == ridges.kernels.dtype == torch.float32 and x.device == ridges.kernels.device
    return alike and type(ridges.potential) in (Bent, Fading) and why_unused(x.device) is None


class FusedSum(PortableSum):
    """One pass over the images, in which the responses stay in registers.

    Each method is the portable one for small work, for a certificate, or once a kernel has failed.
    """

    def gradient(self, x: Tensor, thresholds: Tensor | None = None) -> Tensor:
        found = self._tried("gradient", x, x, thresholds)
        return super().gradient(x, thresholds) if found is None else found

    def hessian(self, x: Tensor, thresholds: Tensor | None = None) -> Operator:
        """The kernel finds the responses to x anew, which costs less than reading them."""
        if not self._pays(x):
            return super().hessian(x, thresholds)
        extended = self._extended(x, thresholds)
        portable = cache(lambda: PortableSum.hessian(self, x, thresholds))

        def multiply(v: Tensor) -> Tensor:
            found = self._tried("product", x, v, thresholds, extended)
            return portable()(v) if found is None else found

        return multiply

    def slope_derivatives(
        self, x: Tensor, v: Tensor, thresholds: Tensor | None = None
    ) -> SlopeDerivatives:
        if (rows := self._tried("mixed", x, v, thresholds)) is None:
            return super().slope_derivatives(x, v, thresholds)
        by_u, by_w = rows[:, :-1].unflatten(1, (2, *self.kernels.shape[1:])).unbind(1)
        return self._by_kernel(by_u, by_w, rows[:, -1])

    def slope_by_thresholds(self, x: Tensor, v: Tensor, thresholds: Tensor) -> Tensor:
        found = self._tried("thresholds", x, v, thresholds)
        return super().slope_by_thresholds(x, v, thresholds) if found is None else found

    def _pays(self, x: Tensor) -> bool:
        if use.refusal or (planned := work.evaluations.get()) == 0 or not x.numel():
            return False
        if is_interpreted() or os.environ.get(SWITCH) == "1":
            return True
        each = self.filters * self.kernels.shape[1:].numel() * x.shape[2:].numel()
        if planned is None:
            return len(x) * each >= _LEAST_IN_A_CALL
        return (planned if planned < math.inf else _UNLIMITED) * each >= _LEAST_IN_A_RUN

    def _tried(
        self,
        job: str,
        x: Tensor,
        v: Tensor,
        thresholds: Tensor | None,
        extended: Tensor | None = None,
    ) -> Tensor | None:
        """Return the result of a job, or ``None`` if it is left to the portable path."""
        if use.refusal or (extended is None and not self._pays(x)):
            return None
        try:
            extended = self._extended(x, thresholds) if extended is None else extended
            return self._done(job, extended, x, v, thresholds)
        except _Refused:
            return None

    def _extended(self, x: Tensor, thresholds: Tensor | None = None) -> Tensor:
        self.check_inputs(x, thresholds)
        return extend(x, self.kernels.shape[-1] // 2, self.mirrored)

    def _done(
        self, job: str, extended: Tensor, x: Tensor, v: Tensor, thresholds: Tensor | None
    ) -> Tensor:
        """Do a job tile by tile. Overlapping results are added in a fixed order."""
        size, fading = self.kernels.shape[-1], type(self.potential) is Fading
        other = None if job == "gradient" else self._extended(v.to(x).expand_as(x))
        thresholds = None if thresholds is None else thresholds.to(x)
        variant = _variant(job, self._weights[0], fading, thresholds)
        tiles = list(_tiles(x.shape, max(CELL**2, _TILE_FLOATS // variant.floats)))
        shape = {
            "mixed": (self.filters, 2 * variant.taps + 1),
            "thresholds": cells_of(x, self.filters),
        }
        total = x.new_zeros(shape.get(job, extended.shape)) if len(tiles) > 1 else None
        for images, *sides in tiles:
            area = images, slice(None), *(slice(v.start, v.stop + size - 1) for v in sides)
            cells = (
                images,
                slice(None),
                *(slice(v.start // CELL, -(-v.stop // CELL)) for v in sides),
            )
            given = zip((extended, other, thresholds), (area, area, cells), strict=True)
            parts = [None if tensor is None else tensor[place] for tensor, place in given]
            found: Tensor = torch.ops.maid_torch.ridges(job, fading, *parts, *self._weights)
            if total is None:
                total = found
            else:
                target = total if job == "mixed" else total[cells if job == "thresholds" else area]
                target.add_(found)
        assert total is not None
        return total if job in shape else fold(total, size // 2, self.mirrored)

    @cached_property
    def _weights(self) -> list[Tensor]:
        """The bank, the sums of its taps, the gains and the shapes, with a row for each filter."""
        kernels, gains, potential = self.spelt_out
        sums = kernels.sum((2, 3), dtype=torch.float64).float()
        shapes = torch.zeros_like(gains) if potential.shapes is None else potential.shapes
        rows = kernels, sums, gains, shapes.flatten().expand_as(gains)
        return [each.float().contiguous() for each in rows]


def _tiles(shape: torch.Size, most: int) -> Iterator[tuple[slice, ...]]:
    """Cut a batch into whole images, or else into whole cells, with at most so many pixels."""
    count, _, height, width = shape
    columns = width if CELL * width <= most else most // CELL**2 * CELL
    rows = height if height * columns <= most else most // (columns * CELL) * CELL
    steps = max(1, most // (height * width)), rows, columns
    cuts = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip((count, height, width), steps, strict=True)
    )
    return product(*cuts)


def _variant(job: str, bank: Tensor, fading: bool, thresholds: Tensor | None) -> Variant:
    filters, channels, size, _ = bank.shape
    adaptive = thresholds is not None
    return Variant(job, filters, channels, size, fading, adaptive, _architecture(bank.device))


def _operator(
    job: str, fading: bool, x: Tensor, v: Tensor | None, thresholds: Tensor | None, *weights: Tensor
) -> Tensor:
    """A launch is an operator of PyTorch's, so that whatever watches those sees it too."""
    variant = _variant(job, weights[0], fading, thresholds)
    if (variant, x.device) not in use.checked:
        _check_first_use(variant, x.device)
    x = x.contiguous()  # It stands in for an input that the job does not read.
    return launch(
        variant, x, *(x if t is None else t.contiguous() for t in (v, thresholds)), *weights
    )


_library = torch.library.Library("maid_torch", "FRAGMENT")
_library.define(
    "ridges(str job, bool fading, Tensor x, Tensor? v, Tensor? thresholds, Tensor bank, "
    "Tensor sums, Tensor gains, Tensor shapes) -> Tensor"
)
_library.impl("ridges", _operator, "CompositeExplicitAutograd")


def first_use(job: str, filters: int, size: int, device: torch.device) -> float:
    """Check a job's kernels for grey, adaptive ridges, and return their error."""
    variant = Variant(job, filters, 1, size, True, True, _architecture(device))
    with suppress(_Refused):
        if not use.refusal:
            _check_first_use(variant, device)
    return use.checked.get((variant, device), math.nan)


def _check_first_use(variant: Variant, device: torch.device) -> None:
    """Raise :class:`_Refused` unless the kernels build, fit and agree with the portable path."""
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise _Refused  # The check would wait for the device. A later call can make it.
    use.checked[variant, device] = 0.0  # The check itself launches them.
    try:
        error = use.checked[variant, device] = _disagreement(variant, device)
        if not error <= _TOLERANCE:
            use.faulty = True
            raise ArithmeticError(f"the {variant.job} kernel is off by {error:.1g}")
    except BaseException as fault:
        del use.checked[variant, device]
        if is_out_of_memory(fault) or not isinstance(fault, Exception):
            raise
        use.refusal = _cause(fault)
        message = f"The ridges run without their Triton kernels, and so more slowly: {use.refusal}."
        warnings.warn(message, stacklevel=1)
        raise _Refused from None


def _disagreement(variant: Variant, device: torch.device) -> float:
    """Return a job's relative error on random numbers, against float64 on the CPU."""
    job, filters, channels, size, fading, adaptive, _ = variant
    x, v = white_noise((2, 2, channels, size // 2 + 4, size // 2 + 7), 0)
    kernels = white_noise((filters, channels, size, size), 1) / variant.taps**0.5
    gains, shapes = white_noise((2, filters), 2).sigmoid()
    cells = white_noise(cells_of(x, filters), 3).sigmoid() + 0.5

    def result(kind: type[PortableSum], like: Tensor) -> Tensor:
        potential = (Fading if fading else Bent)(shapes.to(like).view(-1, 1, 1))
        ridges = kind(kernels.to(like), gains.to(like), potential, adaptive=adaptive)
        a, b, t = x.to(like), v.to(like), cells.to(like) if adaptive else None
        if isinstance(ridges, FusedSum):
            return ridges._done(job, ridges._extended(a), a, b, t).cpu().double()
        if job == "mixed":
            return torch.cat([d.reshape(filters, -1) for d in ridges.slope_derivatives(a, b, t)], 1)
        if job == "thresholds":
            return ridges.slope_by_thresholds(a, b, cells)
        return ridges.gradient(a, t) if job == "gradient" else ridges.hessian(a, t)(b)

    with full_precision(device), torch.no_grad():
        expected = result(PortableSum, x)
        found = result(FusedSum, torch.empty(0, dtype=torch.float32, device=device))
    return float((found - expected).norm() / expected.norm())


def _cause(fault: Exception) -> str:
    if isinstance(fault, ModuleNotFoundError) and fault.name == "triton":
        return "Triton is not installed (pip install triton)"
    said = (str(fault).strip() or type(fault).__name__).splitlines()[-1].strip().rstrip(".")
    if isinstance(fault, OSError):
        return f"Triton cannot use a file ({said}). TRITON_CACHE_DIR names its folder"
    return said
