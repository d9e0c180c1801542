"""An energy with any term that has a proximal map P.

A minimiser is a fixed point of P(x − t∇s(x)), for the smooth part s and any step t. With D the
Jacobian of P, and H the Hessian of s, systems are solved with (D − D²)/t + DHD. That is positive
semidefinite, and for ℓ₁ it is H on the entries that are not zero.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower.composite.base import Composite, Solved
from maid_torch.lower.energy import MISFITS, differentiate, sample_norms
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import Preconditioning
from maid_torch.lower.variables.terms import Terms
from maid_torch.runtime.autograd import linear
from maid_torch.solvers import SolveResult, SolveStatus, conjugate_gradient
from maid_torch.solvers.fista import Iterate, Prox, certified, fista
from maid_torch.solvers.rows import (
    Array,
    Operator,
    RowMap,
    Tolerance,
    dot,
    every_row,
    fixed_noise,
    norm,
    norm_or_one,
    ratio,
    send,
)


class _Linearised(NamedTuple):
    x: Tensor
    step: Tensor
    argument: Tensor  # of P
    jacobian: Operator
    hessian: RowMap


class ProximalComposite(Composite):
    """The term is known only by its proximal map. FISTA solves, with semismooth Newton steps."""

    operator_is_hessian, rests_on_prox = False, True

    step: Tensor | None = None  # t, for each row
    _latest: _Linearised | None = None

    @classmethod
    def suits(cls, terms: Terms, solver: str) -> bool:
        return True

    @classmethod
    def checked(cls, terms: Terms) -> Terms:
        """Note whether the map fails on a part of the samples, as numbers for each make it."""
        try:
            with torch.no_grad():
                sampled(terms.part(slice(0, 1)))
        except MISFITS:
            return replace(terms, whole=True)
        return terms

    @classmethod
    def term_values(cls, evaluator: Evaluator) -> dict[str, Callable[[], Tensor]]:
        return {"nonsmooth": lambda: sampled(evaluator.spec.terms)}

    @classmethod
    def uses_fista(cls, convex: bool) -> bool:
        return True

    def descend(
        self, x: Tensor, preconditioning: Preconditioning | None, mu: float, tolerance: Tolerance
    ) -> Solved:
        spec = self.evaluator.spec
        result, self.step = fista.run(
            self.watched_gradient(),
            self.prox,
            self._newton if spec.solver != "fista" and spec.convex else None,
            self.iterate(x),
            mu=mu,
            floor=spec.floor(mu) if spec.convex else -math.inf,
            tolerance=tolerance,
            max_iterations=spec.max_iterations,
            longest=1 / self._lipschitz if self._lipschitz else math.inf,
        )
        self.check_curvature(result.x, result.suspect, spec.floor(mu))
        return result, preconditioning

    def _newton(self, here: Iterate, forcing: Array, limit: int) -> tuple[Tensor, int]:
        self.linearise(here)
        rhs = self.restricted(here.x, self.bend(here.x, here.image - here.x))
        scales = norm(rhs) * send(np.fmin(forcing, 2)[:, None], rhs)
        found = conjugate_gradient(
            self.operator(here.x), ratio(rhs, scales), mu=0, tolerance=1, max_iterations=limit
        )
        return here.image + scales * self.restricted(here.x, found.x), found.iterations + 3

    def starting_at(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self.feasible(x.to(dtype))

    def rounding_on_return(self, dtype: torch.dtype) -> float:
        return torch.finfo(dtype).eps

    def returned(self, result: SolveResult, x: Tensor, spare: Tensor) -> SolveResult:
        """The residual belongs to the image of a proximal step, so the result is always rounded."""
        fits = (sample_norms(result.x - (narrow := result.x.to(x.dtype))) <= spare).all()
        return replace(result, x=narrow if fits else result.x, point=result.x)

    def measure(self, x: Tensor) -> SolveResult:
        here = self.iterate(self.starting_at(x, self.evaluator.precisions(x.dtype)[-1]))
        subgradient, bound = certified(self.gradient, here)
        numbers = torch.from_numpy(bound), SolveStatus.CONVERGED, 0
        return SolveResult(x, *numbers, gradient=subgradient, point=here.image)

    @cached_property
    def _lipschitz(self) -> float:
        """That of ∇s as the user gave it, or zero."""
        return self.evaluator.constant(self.evaluator.spec.lower_lipschitz).item()

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        with self.evaluator.arithmetic(v.dtype):
            return self.evaluator.spec.terms.prox(v, step, self.span)

    def feasible(self, x: Tensor) -> Tensor:
        nearest = self.prox(x, x.new_full((len(x), 1), torch.finfo(x.dtype).tiny ** 0.5))
        return nearest.where(nearest.isfinite(), x)

    def iterate(self, x: Tensor, gradient: Tensor | None = None) -> Iterate:
        """Return the proximal gradient step from ``x``. The first call chooses its length."""
        gradient = self.gradient(x) if gradient is None else gradient
        if self.step is None and self._lipschitz:
            self.step = x.new_full((len(x), 1), 1 / self._lipschitz)
        elif self.step is None:
            size = norm_or_one(x) * torch.finfo(x.dtype).eps ** (1 / 3)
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
        hessian = self.hessian(here.x)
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
        return freeing_factor(self.prox, argument, step)

    def operator(self, x: Tensor) -> RowMap:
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

    def mixed(self, x: Tensor, v: Tensor) -> Tensor:
        with torch.enable_grad():
            jacobian, bend = self._at(x).jacobian, partial(self.bend, x)  # Both are symmetric.
            inside = linear(v, jacobian, jacobian)
            across = linear(inside, bend, bend)
            return self.slope(x, inside) + self.direct(x, -across)

    def direct(self, x: Tensor, rhs: Tensor) -> Tensor:
        at = self._at(x)
        with torch.enable_grad():
            return (self.prox(at.argument, at.step) * rhs).sum()

    def recorded(self, leaf: Tensor) -> tuple[Self, Tensor]:
        x = leaf.detach()
        with torch.no_grad():
            step = self.iterate(x).step
        smooth, gradient = super().recorded(leaf)
        image = self.prox(argument := leaf - step * gradient, step)
        other = copy(smooth)
        parts = argument.detach(), _jacobian(image, argument), smooth.hessian(x)
        other._latest = _Linearised(x, step, *parts)
        return other, -image


def freeing_factor(prox: Prox, argument: Tensor, step: Tensor) -> float:
    """Return the factor on the term below which ``prox`` lets an entry leave zero: 1 if it has."""
    zeros = (image := prox(argument, step)) == 0
    if (prox(argument, step / 2) != image)[~zeros].any():
        return 1.0
    factors = (2 ** (-power / 4) for power in range(1, 160))
    return next((f for f in factors if prox(argument, f * step)[zeros].any()), 0.0)


def sampled(terms: Terms) -> Tensor:
    """Return the map at a point whose entries have many sizes."""
    like = terms.like[: len(terms.rows)]
    sizes = torch.logspace(3, -1, like.shape[1], dtype=like.dtype, device=like.device)
    return terms.prox(sizes * fixed_noise(like), torch.ones_like(like[:, :1]), slice(None))


def _jacobian(image: Tensor, argument: Tensor) -> Callable[[Tensor], Tensor]:
    """A norm of zero gives autograd NaN, where the map is flat."""
    return lambda v: differentiate(image, argument, v, retain_graph=True).nan_to_num(0.0)
