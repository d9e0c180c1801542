"""Derivatives with any term that has a proximal map P.

A minimiser is a fixed point of P(x − t∇s(x)), for the smooth part s and any step t. With D the
Jacobian of P, and H the Hessian of s, systems are solved with (D − D²)/t + DHD. That is positive
semidefinite, and for ℓ₁ it is H on the entries that are not zero.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.lower.energy import Energy, differentiate
from maid_torch.lower.evaluation.chunk import Chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.variables.nonsmooth import Proximal
from maid_torch.runtime.autograd import symmetric
from maid_torch.solvers.proximal import Iterate
from maid_torch.solvers.rows import Operator, RowMap, dot, every_row, fixed_noise, norm


class _Linearised(NamedTuple):
    x: Tensor
    step: Tensor
    argument: Tensor  # of P
    jacobian: Operator
    hessian: RowMap


class ProximalChunk(Chunk):
    """A chunk whose energy has a term that is known only by its proximal map."""

    preconditions = False

    def __init__(
        self, energy: Energy, evaluator: Evaluator, span: slice | Tensor, term: Proximal
    ) -> None:
        super().__init__(energy, evaluator, span)
        self._term = term
        self.step: Tensor | None = None  # t, for each row
        self._latest: _Linearised | None = None

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        with self.evaluator.arithmetic(v.dtype):
            return self._term.prox(v, step, self.span)

    def feasible(self, x: Tensor) -> Tensor:
        nearest = self.prox(x, x.new_full((len(x), 1), torch.finfo(x.dtype).tiny ** 0.5))
        return nearest.where(nearest.isfinite(), x)

    def iterate(self, x: Tensor, gradient: Tensor | None = None) -> Iterate:
        """Return the proximal gradient step from ``x``. The first call chooses its length."""
        gradient = self.gradient(x) if gradient is None else gradient
        if self.step is None:
            size = norm(x).where(norm(x) > 0, 1.0) * torch.finfo(x.dtype).eps ** (1 / 3)
            move = self.feasible(x + size * fixed_noise(x)) - x
            change = self.gradient(x + move) - gradient
            step = dot(move, change).abs() / dot(change, change)
            self.step = step.where((step > 0) & step.isfinite(), 1.0)
        return Iterate.at(self.prox, x, gradient, self.step.to(x))

    def linearise(self, here: Iterate) -> None:
        """Let the derivatives at ``here.x`` be those of this iterate."""
        argument = here.x - here.step * here.gradient
        with torch.enable_grad():
            image = self.prox(leaf := argument.detach().requires_grad_(), here.step)
        hessian = Chunk.hessian(self, here.x)
        self._latest = _Linearised(here.x, here.step, argument, _jacobian(image, leaf), hessian)

    def _at(self, x: Tensor) -> _Linearised:
        latest = self._latest
        if not (
            latest and (latest.x is x or (latest.x.dtype == x.dtype and torch.equal(latest.x, x)))
        ):
            with torch.no_grad():
                self.linearise(self.iterate(x))
        assert self._latest is not None
        return self._latest

    def residual(self, x: Tensor, gradient: Tensor) -> Tensor:
        here = self.iterate(x, gradient)
        return (x - here.image) / here.step

    def restricted(self, x: Tensor, v: Tensor) -> Tensor:
        return self._at(x).jacobian(v.to(x.dtype))

    def freeing(self, x: Tensor) -> float:
        _, step, argument, *_ = self._at(x)
        zeros = self.prox(argument, step) == 0
        if (self.prox(argument, step / 2) != self.prox(argument, step))[~zeros].any():
            return 1.0
        factors = (2 ** (-power / 4) for power in range(1, 160))
        return next((f for f in factors if self.prox(argument, f * step)[zeros].any()), 0.0)

    def hessian(self, x: Tensor) -> RowMap:
        _, step, _, jacobian, hessian = self._at(x)

        def product(v: Tensor, rows: object) -> Tensor:
            inside = jacobian(v)
            return jacobian((v - inside) / step + hessian(inside, every_row(x)))

        return product

    def bend(self, x: Tensor, v: Tensor) -> Tensor:
        """Return ``(1/t − H) v``."""
        at = self._at(x)
        return v / at.step - at.hessian(v, every_row(x))

    def multiplier(self, x: Tensor, rhs: Tensor, adjoint: Tensor) -> Tensor:
        return rhs + self.bend(x, self.restricted(x, adjoint))

    def slope(self, x: Tensor, v: Tensor) -> Tensor:
        with torch.enable_grad():
            inside = symmetric(self._at(x).jacobian, v)
            across = symmetric(lambda w: self.bend(x, w), inside)
            return super().slope(x, inside) + self.direct(x, -across)

    def direct(self, x: Tensor, rhs: Tensor) -> Tensor:
        at = self._at(x)
        with torch.enable_grad():
            return (self.prox(at.argument, at.step) * rhs).sum()

    def recorded(self, leaf: Tensor) -> tuple[Chunk, Tensor]:
        x = leaf.detach()
        with torch.no_grad():
            step = self.iterate(x).step
        smooth, gradient = Chunk.recorded(self, leaf)
        image = self.prox(argument := leaf - step * gradient, step)
        other = copy(smooth)
        assert isinstance(other, ProximalChunk)
        parts = argument.detach(), _jacobian(image, argument), Chunk.hessian(smooth, x)
        other._latest = _Linearised(x, step, *parts)
        return other, -image


def _jacobian(image: Tensor, argument: Tensor) -> Callable[[Tensor], Tensor]:
    """A norm of zero gives autograd NaN, where the map is flat."""
    return lambda v: differentiate(image, argument, v, retain_graph=True).nan_to_num(0.0)
