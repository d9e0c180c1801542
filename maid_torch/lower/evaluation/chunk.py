"""An energy on one chunk of samples, in the form that the solvers take."""

from collections.abc import Callable
from copy import copy
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from maid_torch.lower.energy import Energy, differentiate, overrides, sample_norms
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.runtime.switches import put_rows
from maid_torch.solvers.preconditioners import Deferred, Preconditioner, pairs_for
from maid_torch.solvers.progress import CLEARLY_BELOW, FLAT
from maid_torch.solvers.rows import Array, Operator, RowMap, every_row, fixed_noise, send

T = TypeVar("T")

_WORTH_DROPPING = 3  # Preparing a Hessian costs a pass, so it must shed this many times the rows.
_BESIDE = 1e-7  # relative to x
_JUMP = 30


class CurvatureError(ValueError):
    """The lower level is less convex than ``mu`` says, at these hyperparameters."""

    def __init__(self, curvature: float, mu: float, sample: int | None = None) -> None:
        super().__init__(curvature, mu, sample)
        self.fault = f"the lower level has curvature {curvature:.3g}, below `mu` = {mu:.3g}"
        if not mu:
            self.fault = f"the lower level is not {'strongly ' * (curvature >= 0)}convex"

    def __str__(self) -> str:
        sample = self.args[2]
        return self._advice() + ("" if sample is None else f" This was met in sample {sample}.")

    def _advice(self) -> str:
        curvature, mu, _ = self.args
        if not mu and curvature < 0:
            return (
                f"`lower` is not convex in x: it has negative curvature ({curvature:.3g}). Pass "
                "`convex=False` to follow a local minimum."
            )
        if not mu:
            return (
                "`lower` is not strongly convex in x: it is flat in a direction on which the loss "
                "depends. Add a small multiple of the squared norm of x to it."
            )
        if curvature < 0:
            return (
                f"The lower level has negative curvature ({curvature:.3g}): `lower` must be "
                f"strongly convex in x, with constant `mu` = {mu:.3g}."
            )
        return (
            f"T{self.fault[1:]}. The guarantee needs `mu` to be a true lower bound: give a smaller "
            "one, or add a quadratic term to `lower`."
        )


class Chunk:
    """Binds an energy to its data. Points are matrices, a row a sample, and all work is counted."""

    preconditions = True  # whether an approximate inverse of the Hessian helps its linear solves

    def __init__(self, energy: Energy, evaluator: Evaluator, span: slice | Tensor) -> None:
        self._energy = energy
        self.evaluator, self.minibatch = evaluator, isinstance(span, Tensor)
        self.span, self._shape = span, evaluator.samples.shape[1:]
        self.count = len(span) if isinstance(span, Tensor) else span.stop - span.start
        # Data that are trainable or prepared must follow θ, so only the others are held.
        trainable = any(item.requires_grad for item in evaluator.samples.data)
        moving = trainable or overrides(energy, "prepare")
        self._data = None if moving else evaluator.samples.data_of(span)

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
        if rows is None or len(rows) == len(x) or not self.evaluator.findings.separable:
            self.evaluator.charge(len(x))
            return self._call(self._energy.gradient, x).reshape(x.shape)
        self.evaluator.charge(len(rows))
        index = send(rows, x)
        return _scatter(self._call(self._energy.gradient, x[index], index=index), index, x)

    # With a smooth energy these change nothing.

    def cast(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Return ``x`` in a wider type. An entry on a bound stays on it, however that rounds."""
        return x.to(dtype)

    def feasible(self, x: Tensor) -> Tensor:
        return x

    def residual(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return the shortest subgradient of the whole energy, given that of its smooth part."""
        return gradient

    def restricted(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the part of ``v`` along which the energy is smooth at ``x``."""
        return v

    def multiplier(self, x: Tensor, rhs: Tensor, adjoint: Tensor) -> Tensor:
        """Return what multiplies the residual of :meth:`recorded`, given the solve with ``rhs``."""
        return adjoint

    def direct(self, x: Tensor, rhs: Tensor) -> Tensor | float:
        """Return what θ does to ``⟨rhs, x⟩`` without an adjoint, as by moving a bound."""
        return 0.0

    def freeing(self, x: Tensor) -> float:
        """Return the factor on a norm below which it lets an entry leave zero: 1 if it has."""
        return 1.0

    def confined(self, x: Tensor, preconditioner: Operator | None) -> Operator | None:
        """Return a preconditioner whose results stay in that part."""
        return preconditioner

    def hessian(self, x: Tensor) -> RowMap:
        """Return multiplication by the Hessian at ``x``. It drops finished rows when that pays."""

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
        drops = self.evaluator.findings.separable and not isinstance(self._energy, _Recorded)

        def product(v: Tensor, rows: Array) -> Tensor:
            nonlocal part, held
            if drops and 0 < len(rows) <= held // _WORTH_DROPPING:
                part, held = prepare(send(rows, x)), len(rows)
            return part(v) if part and len(rows) <= held else whole()(v)

        return product

    def hessian_in_blocks(self, x: Tensor) -> Operator:
        """Return multiplication of many vectors, ``(K, B, n)``. A block counts as what it costs."""
        hessian, rows, findings = self.hessian(x), every_row(x), self.evaluator.findings
        share = findings.share(len(x))

        def block(vectors: Tensor) -> Tensor:
            if share == 1 or len(vectors) == 1:
                return torch.stack([hessian(v, rows) for v in vectors])
            self.evaluator.charge(len(x) * int(share * len(vectors)))
            images: Tensor = torch.vmap(lambda v: hessian(v, rows))(vectors)
            return images

        size = max(1, findings.block // len(x))
        hessian(x, rows)  # Its graph must be built outside `vmap`.
        return lambda vectors: torch.cat([block(part) for part in vectors.split(size)])

    def slope(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the scalar whose gradient in the hyperparameters is the mixed product with v."""
        self.evaluator.charge(len(x))
        with torch.enable_grad():
            return self._call(self._energy.slope, x, v)

    def recorded(self, leaf: Tensor) -> tuple["Chunk", Tensor]:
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

    def at_floor(self, x: Tensor, margin: float = 4) -> bool:
        """Whether the gradient is within ``margin`` times what rounding ``x`` does to it."""
        signs = 1 - 2 * (torch.arange(x.shape[1], device=x.device) % 3 == 0).to(x.dtype)
        gradient = self.gradient(x)
        noise = self.gradient(x + torch.finfo(x.dtype).eps * signs * x) - gradient
        size = sample_norms(self.residual(x, gradient))
        return bool(size.max() <= margin * sample_norms(noise).max())

    def kinked(self, x: Tensor) -> bool:
        """Whether the gradient jumps right beside ``x``, by far more than the Hessian says."""
        if isinstance(self._energy, _Recorded):  # It can no longer be asked.
            return False
        gradient = self.gradient(x)
        size = sample_norms(residual := self.residual(x, gradient))
        move = (
            residual
            * (_BESIDE * sample_norms(x).where(x.any(1).cpu(), 1.0) / size)
            .nan_to_num(0.0, 0.0)
            .to(x)[:, None]
        )
        jump = sample_norms(self.gradient(x - move) - gradient)
        bend = sample_norms(Chunk.hessian(self, x)(move, every_row(x)))
        return bool(((jump > _JUMP * bend) & (_JUMP * jump > size)).any())

    def check_curvature(self, x: Tensor, suspect: Tensor | None, mu: float) -> None:
        """Raise if Hessian products confirm a solver's suspicion of curvature below ``mu``."""
        if suspect is None or not self.evaluator.statement.convex:
            return
        x, direction = (v.to(self.evaluator.findings.widest) for v in (x, suspect))
        for fraction in (0.0, 0.25, 0.5, 0.75, 1.0) if mu else (0.0,):
            curvatures = self._curvatures(x + fraction * direction, direction)
            lowest, row = curvatures.nan_to_num(mu).min(0)
            if lowest < CLEARLY_BELOW * mu and (mu or self.bends_down(x, direction)):
                raise CurvatureError(lowest.item(), mu, self.sample(int(row)))

    def bends_down(self, x: Tensor, direction: Tensor) -> bool:
        """Whether some row's curvature along ``direction`` is negative beyond rounding."""
        typical = self._curvatures(x, fixed_noise(x)).abs()
        return bool(
            (self._curvatures(x, direction) < -FLAT * torch.finfo(x.dtype).eps * typical).any()
        )

    def _curvatures(self, x: Tensor, direction: Tensor) -> Tensor:
        image = Chunk.hessian(self, x)(direction, every_row(x))
        return torch.linalg.vecdot(direction, image).cpu() / sample_norms(direction).square()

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
    return Chunk(evaluator.statement.upper, evaluator, span)


def _scatter(part: Tensor, index: Tensor, like: Tensor) -> Tensor:
    return put_rows(torch.zeros_like(like), index, part.reshape(len(index), -1))
