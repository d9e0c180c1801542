"""A ridge sum's derivatives by compiled.cpp, for Linux CPUs with a C++ compiler."""

import ctypes
from functools import cache, cached_property

import torch
from torch import Tensor

from maid_torch.imaging.ridges.base import RidgeSum, SlopeDerivatives
from maid_torch.imaging.ridges.build import build_libraries
from maid_torch.imaging.ridges.cells import cells_of
from maid_torch.solvers.rows import Operator

_TWO_BANDS = 32  # An image has work for one thread in about this many rows.

libraries = cache(build_libraries)


class _Job(ctypes.Structure):
    """The layout of ``Job`` in compiled.cpp."""

    _fields_ = (("sizes", ctypes.c_long * 8), ("arrays", ctypes.c_void_p * 4))


class CompiledSum(RidgeSum):
    """One pass over the images, in which the responses stay in the cache."""

    def gradient(self, x: Tensor, thresholds: Tensor | None = None) -> Tensor:
        out = x.new_zeros(x.shape)
        self._run("gradient", thresholds, x, out)
        return out

    def hessian(self, x: Tensor, thresholds: Tensor | None = None) -> Operator:
        shape = batch, _, height, width = x.shape
        curvatures = x.new_empty(batch, height, self._code.padded_width(width), self.filters)
        self._run("curvatures", thresholds, x, curvatures)

        def product(v: Tensor) -> Tensor:
            out = curvatures.new_zeros(shape)
            self._run("hessian_product", None, v.expand(shape), curvatures, out)
            return out

        return product

    def values(self, x: Tensor, thresholds: Tensor | None = None) -> Tensor:
        return self._summed("summed_values", x, self.gains, thresholds).sum((1, 2, 3))

    def summed_curvatures(
        self, x: Tensor, weights: Tensor, thresholds: Tensor | None = None
    ) -> Tensor:
        return self._summed("summed_curvatures", x, weights.expand_as(self.gains), thresholds)

    def _summed(self, name: str, x: Tensor, weights: Tensor, thresholds: Tensor | None) -> Tensor:
        out = x.new_zeros(len(x), 1, x.shape[2], self._code.padded_width(x.shape[3]))
        self._run(name, thresholds, x, weights, out)
        return out[..., : x.shape[3]]

    def squares(self, x: Tensor) -> Tensor:
        out = x.new_empty(cells_of(x, self.filters))
        self._run("squares", None, x, out)
        return out

    def slope_derivatives(
        self, x: Tensor, v: Tensor, thresholds: Tensor | None = None
    ) -> SlopeDerivatives:
        by_u, by_w = x.new_zeros(2, _shares(x), self.kernels.numel())
        by_shape = x.new_zeros(_shares(x), len(self.kernels))
        self._run("slope_derivatives", thresholds, x, v.expand_as(x), by_u, by_w, by_shape)
        by_u, by_w = self._joined(by_u.sum(0)), self._joined(by_w.sum(0))
        return SlopeDerivatives(by_u, by_w, by_shape.sum(0))

    def slope_by_thresholds(self, x: Tensor, v: Tensor, thresholds: Tensor) -> Tensor:
        out = x.new_empty(cells_of(x, self.filters))
        self._run("slope_by_thresholds", thresholds, x, v.expand_as(x), self.gains, out)
        return out

    @property
    def _code(self) -> ctypes.CDLL:
        return libraries(*self.kind)[self.kernels.dtype]

    @cached_property
    def _folds(self) -> list[tuple[Tensor, Tensor]]:
        """For each part of a kernel, the matrices that take it out along the columns and rows."""
        identity = torch.eye(self.kernels.shape[-1], dtype=self.kernels.dtype, device="cpu")
        if not self.mirrored:
            return [(identity, identity)]
        ahead, behind = (v[len(identity) // 2 :] for v in (identity, identity.flip(0)))
        even, odd = (ahead + behind) / 2, (ahead - behind)[1:] / 2
        even[0] /= 2  # The loop adds the tap on the axis to itself.
        return [(columns, rows) for columns in (even, odd) for rows in (even, odd)]

    @cached_property
    def _weights(self) -> list[Tensor]:
        """The arrays of ``Job``, which all calls share."""
        count, shapes = len(self.kernels), self.potential.shapes
        parts = [(columns @ self.kernels.mT @ rows.T).flatten(1) for columns, rows in self._folds]
        return self._packed(
            torch.cat([part.T.flatten() for part in parts]),
            torch.cat([(part * self.gains.view(count, 1)).flatten() for part in parts]),
            self.gains.new_zeros(count) if shapes is None else shapes.expand(count, 1, 1),
        )

    def _joined(self, parts: Tensor) -> Tensor:
        """Turn the derivatives in a kernel's parts into that in the kernel."""
        shapes = [
            (*self.kernels.shape[:2], len(columns), len(rows)) for columns, rows in self._folds
        ]
        pieces = parts.split([torch.Size(shape).numel() for shape in shapes])
        triples = zip(pieces, shapes, self._folds, strict=True)
        terms = [columns.T @ piece.view(shape) @ rows for piece, shape, (columns, rows) in triples]
        return torch.stack(terms).sum(0).mT

    def _packed(self, *tensors: Tensor) -> list[Tensor]:
        return [tensor.to(self.kernels).contiguous() for tensor in tensors]

    def _run(self, name: str, thresholds: Tensor | None, images: Tensor, *others: Tensor) -> None:
        """Call a function of compiled.cpp, which trusts what it gets."""
        count, _, size, _ = self.kernels.shape
        self.check_inputs(images, thresholds)
        if thresholds is not None:
            (thresholds,) = self._packed(thresholds)
        tensors = *self._weights, thresholds, *self._packed(images, *others)
        pointers = [ctypes.c_void_p(None if v is None else v.data_ptr()) for v in tensors]
        sizes = *images.shape, count, size, torch.get_num_threads(), _shares(images)
        self._code[name](ctypes.byref(_Job(sizes, tuple(pointers[:4]))), *pointers[4:])


def _shares(images: Tensor) -> int:
    """Return how many parts to cut the work into: enough that a slow thread holds up no other."""
    return min(16 * torch.get_num_threads(), len(images) * -(-images.shape[2] // _TWO_BANDS))
