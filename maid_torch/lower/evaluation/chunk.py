"""An energy on one chunk of samples, in the form that the solvers take."""

from collections.abc import Callable
from copy import copy
from functools import cache
from typing import Self, TypeVar

import torch
from torch import Tensor

from maid_torch.lower.energy import Energy, differentiate, overrides
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.runtime.switches import put_rows
from maid_torch.solvers.preconditioners import Deferred, Preconditioner, pairs_for
from maid_torch.solvers.rows import Array, Operator, RowMap, send

T = TypeVar("T")


class Chunk:
    """Binds an energy to its data. Points are matrices, a row a sample, and all work is counted."""

    def __init__(self, energy: Energy, evaluator: Evaluator, span: slice | Tensor) -> None:
        self._energy = energy
        self.evaluator, self.minibatch = evaluator, isinstance(span, Tensor)
        self.span, shape = span, evaluator.samples.shape[1:]
        self._shape = (-1,) if len(shape) == 1 else shape  # A row may come without multipliers.
        self.count = len(span) if isinstance(span, Tensor) else span.stop - span.start
        # Data that are trainable or prepared must follow θ, so only the others are held.
        trainable = any(item.requires_grad for item in evaluator.samples.data)
        moving = trainable or overrides(energy, "prepare")
        self._data = None if moving else evaluator.samples.data_of(span)

    @property
    def is_recorded(self) -> bool:
        """Whether it comes from :meth:`recorded`, and so can give only Hessian-vector products."""
        return isinstance(self._energy, _Recorded)

    def sample(self, row: int) -> int:
        """Return the place of a row among the samples of all ranks."""
        place = int(self.span[row]) if isinstance(self.span, Tensor) else self.span.start + row
        return self.evaluator.samples.first + place

    def values(self, x: Tensor) -> Tensor:
        """Return the energies. Like the upper loss in the paper, they count as no work."""
        return self._call(self._energy, x)

    def values_without_graph(self, x: Tensor) -> Tensor:
        return self._call(self._energy.without_graph, x)

    def values_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the upper loss and its gradient, which count as no work either."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = self.values(x)
            return values.detach(), differentiate(values.sum(), x)

    def gradient(self, x: Tensor, rows: Array | None = None) -> Tensor:
        if rows is None or len(rows) == len(x) or not self.evaluator.capabilities.separable:
            self.evaluator.charge(len(x))
            return self._call(self._energy.gradient, x).reshape(x.shape)
        self.evaluator.charge(len(rows))
        index = send(rows, x)
        return _scatter(self._call(self._energy.gradient, x[index], index=index), index, x)

    def hessian(self, x: Tensor, shrinkage: int = 3) -> RowMap:
        """Return the Hessian-vector product at ``x``.

        Preparing it costs a pass. So it is prepared anew for the rows that are still at work only
        once their number has shrunk by the factor ``shrinkage``.
        """

        def prepare(index: Tensor | None) -> Operator:
            point = x if index is None else x[index]
            self.evaluator.charge(len(point))
            operator = self._matrix_form(self._call(self._energy.hessian, point, index=index))

            def multiply(v: Tensor) -> Tensor:
                self.evaluator.charge(len(point))
                return operator(v) if index is None else _scatter(operator(v[index]), index, v)

            return multiply

        whole = cache(lambda: prepare(None))
        part: Operator | None = None
        held = len(x)
        drops = self.evaluator.capabilities.separable and not self.is_recorded

        def product(v: Tensor, rows: Array) -> Tensor:
            nonlocal part, held
            if drops and 0 < len(rows) <= held // shrinkage:
                part, held = prepare(send(rows, x)), len(rows)
            return part(v) if part and len(rows) <= held else whole()(v)

        return product

    def slope(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the scalar whose gradient in the hyperparameters is the mixed product with v."""
        self.evaluator.charge(len(x))
        with torch.enable_grad():
            return self._call(self._energy.slope, x, v)

    def recorded(self, leaf: Tensor) -> tuple[Self, Tensor]:
        """Return the gradient at ``leaf`` with its graph, and a chunk that has only that graph.

        The chunk's Hessian is the one at ``leaf``, whatever becomes of the energy.
        """
        gradient = differentiate(self.values(leaf).sum(), leaf, create_graph=True)
        other = copy(self)
        other._energy, other._data = _Recorded(gradient, leaf), []
        return other, gradient

    def preconditioner(self, x: Tensor) -> Operator | None:
        """Return the energy's preconditioner, if it has one. It is built when first applied."""
        if not overrides(self._energy, "preconditioner"):
            return None

        def build() -> Operator:
            if (operator := self._call(self._energy.preconditioner, x)) is None:
                return lambda v: v
            return Preconditioner(self._matrix_form(operator), pairs_for(operator))

        return Deferred(build)

    def _call(self, method: Callable[..., T], *points: Tensor, index: Tensor | None = None) -> T:
        if (data := self._data) is None:
            data = self.evaluator.data_for(self._energy, self.span, points[0].dtype)
        if index is not None:
            data = [item[index] for item in data]
        with self.evaluator.arithmetic(points[0].dtype):
            return method(*(p.reshape(len(p), *self._shape) for p in points), *data)

    def _matrix_form(self, operator: Operator) -> Operator:
        def apply(v: Tensor) -> Tensor:
            with self.evaluator.arithmetic(v.dtype):
                return operator(v.reshape(len(v), *self._shape)).reshape(v.shape)

        return apply


class _Recorded(Energy):
    def __init__(self, gradient: Tensor, leaf: Tensor) -> None:
        self._gradient, self._leaf = gradient, leaf

    def __call__(self, x: Tensor, *data: Tensor) -> Tensor:
        raise TypeError("Only the Hessian was recorded.")

    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        gradient, leaf = self._gradient, self._leaf
        return lambda v: differentiate(gradient, leaf, v.reshape(leaf.shape), retain_graph=True)


def upper_chunk(evaluator: Evaluator, span: slice | Tensor) -> Chunk:
    return Chunk(evaluator.spec.upper, evaluator, span)


def _scatter(part: Tensor, index: Tensor, like: Tensor) -> Tensor:
    return put_rows(torch.zeros_like(like), index, part.reshape(len(index), -1))
