"""An energy on one chunk of samples, in the form that the solvers take."""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from maid_torch.lower.energy import Energy, differentiate, sample_norms
from maid_torch.lower.samples import Samples
from maid_torch.solvers.preconditioners import Deferred, Preconditioner, pairs_for
from maid_torch.solvers.progress import CURVATURE_MARGIN
from maid_torch.solvers.rows import Operator, RowMap, every_row

T = TypeVar("T")


class Chunk:
    """Binds an energy to its data. Points are matrices, a row a sample, and all work is counted."""

    def __init__(self, energy: Energy, samples: Samples, span: slice) -> None:
        self._energy = energy
        self._samples = samples
        self._span = span
        self._shape = samples.shape[1:]

    def values(self, x: Tensor) -> Tensor:
        """Return the energies. Like the upper loss in the paper, they count as no work."""
        return self._call(self._energy, x)

    def values_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the upper loss and its gradient, which count as no work either."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = self.values(x)
            return values.detach(), differentiate(values.sum(), x)

    def gradient(self, x: Tensor, rows: Tensor | None = None) -> Tensor:
        if rows is None or len(rows) == len(x) or not self._samples.separable:
            self._samples.charge(len(x))
            return self._call(self._energy.gradient, x).reshape(x.shape)
        self._samples.charge(len(rows))
        rows = rows.to(x.device, non_blocking=True)
        return _scatter(self._call(self._energy.gradient, x[rows], rows=rows), rows, x)

    def hessian(self, x: Tensor) -> RowMap:
        """Return multiplication by the Hessian at ``x``.

        Preparing a Hessian costs a pass, so finished rows are dropped only when that pays.
        """

        def prepare(rows: Tensor | None) -> Operator:
            point = x if rows is None else x[rows]
            self._samples.charge(len(point))
            operator = self._matrix_form(self._call(self._energy.hessian, point, rows=rows))

            def multiply(v: Tensor) -> Tensor:
                self._samples.charge(len(point))
                return operator(v) if rows is None else _scatter(operator(v[rows]), rows, v)

            return multiply

        whole = cache(lambda: prepare(None))
        part: Operator | None = None
        held = len(x)

        def product(v: Tensor, rows: Tensor) -> Tensor:
            nonlocal part, held
            if self._samples.separable and 0 < len(rows) <= held // 3:
                part, held = prepare(rows.to(x.device, non_blocking=True)), len(rows)
            return part(v) if part and len(rows) <= held else whole()(v)

        return product

    def slope(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the scalar whose gradient in the hyperparameters is the mixed product with v."""
        self._samples.charge(len(x))
        with torch.enable_grad():
            return self._call(self._energy.slope, x, v)

    def preconditioner(self, x: Tensor) -> Operator | None:
        """Return the energy's preconditioner, if it has one. It is built when first applied."""
        if type(self._energy).preconditioner is Energy.preconditioner:
            return None

        def build() -> Operator:
            if (operator := self._call(self._energy.preconditioner, x)) is None:
                return lambda v: v
            return Preconditioner(self._matrix_form(operator), pairs_for(operator))

        return Deferred(build)

    def check_curvature(self, x: Tensor, suspect: Tensor | None, mu: float) -> None:
        """Raise if Hessian products confirm a solver's suspicion of curvature below ``mu``."""
        if suspect is None:
            return
        x, direction = (v.to(self._samples.widest) for v in (x, suspect))
        lengths = sample_norms(direction).square()
        for fraction in (0.0, 0.25, 0.5, 0.75, 1.0):
            image = self.hessian(x + fraction * direction)(direction, every_row(x))
            curvatures = torch.linalg.vecdot(direction, image).cpu() / lengths
            lowest = curvatures.nan_to_num(mu).min().item()
            if lowest < 0:
                raise ValueError(
                    f"The lower level has negative curvature ({lowest:.3g}): `lower` must be "
                    f"strongly convex in x, with constant `mu` = {mu:.3g}."
                )
            if lowest < CURVATURE_MARGIN * mu:
                raise ValueError(
                    f"The lower level has curvature {lowest:.3g}, below `mu` = {mu:.3g}. The "
                    "guarantee needs `mu` to be a true lower bound: give a smaller one, or add a "
                    "quadratic term to `lower`."
                )

    def _call(self, method: Callable[..., T], *points: Tensor, rows: Tensor | None = None) -> T:
        data = [item[self._span] for item in self._samples.data]
        if rows is not None:
            data = [item[rows.to(item.device)] for item in data]
        with self._samples.arithmetic(points[0].dtype):
            return method(*(p.reshape(len(p), *self._shape) for p in points), *data)

    def _matrix_form(self, operator: Operator) -> Operator:
        def apply(v: Tensor) -> Tensor:
            with self._samples.arithmetic(v.dtype):
                return operator(v.reshape(len(v), *self._shape)).reshape(v.shape)

        return apply


def take(batch: Tensor, span: slice) -> Tensor:
    """Return part of a batch as a matrix."""
    return batch[span].reshape(span.stop - span.start, -1)


def _scatter(part: Tensor, rows: Tensor, like: Tensor) -> Tensor:
    return torch.zeros_like(like).index_copy_(0, rows, part.reshape(len(rows), -1))
