"""An energy with ℓ₁ terms and fixed boxes, which an active-set method solves."""

from collections.abc import Callable
from copy import copy
from typing import Self

import torch
from torch import Tensor

from maid_torch.lower.composite.base import Composite, Solved
from maid_torch.lower.composite.linear import solve_adjoint
from maid_torch.lower.energy import sample_norms
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import Preconditioning
from maid_torch.lower.variables.terms import Terms
from maid_torch.solvers import SolveResult
from maid_torch.solvers.active_set import Separable, active_set
from maid_torch.solvers.preconditioners import Deferred, Preconditioner, pairs_for
from maid_torch.solvers.rows import Operator, RowMap, Tolerance, norm
from maid_torch.terms import L1, Box
from maid_torch.terms.sums import is_fixed


class ActiveSetComposite(Composite):
    """Entries at zero or on a bound stay there under a small change of θ.

    So the adjoint and the mixed product keep to the others (Bertrand et al., arXiv:2105.01637).
    """

    _free: Tensor | None = None  # the entries to keep to instead

    @classmethod
    def suits(cls, terms: Terms, solver: str) -> bool:
        entrywise = (type(v) is L1 or (type(v) is Box and is_fixed(v)) for v in terms.summands)
        return solver != "fista" and all(entrywise)

    @classmethod
    def checked(cls, terms: Terms) -> Terms:
        _ = terms.l1_weights(), terms.box
        return terms

    @classmethod
    def term_values(cls, evaluator: Evaluator) -> dict[str, Callable[[], Tensor]]:
        return {"L1": evaluator.spec.terms.l1_weights}

    def descend(
        self, x: Tensor, preconditioning: Preconditioning | None, mu: float, tolerance: Tolerance
    ) -> Solved:
        floor, limit = self.evaluator.spec.floor(mu), self.evaluator.spec.max_iterations

        def newton(x: Tensor, free: Tensor, rhs: Tensor) -> Tensor:
            nonlocal preconditioning
            sizes, forcing = norm(rhs).clamp(min=torch.finfo(x.dtype).tiny), active_set.forcing
            result, preconditioning = solve_adjoint(
                self.on(free), x, preconditioning, rhs / sizes, None, floor, forcing, limit
            )
            return sizes * result.x

        gradient, term = self.watched_gradient(), self.separable(x)
        result = active_set(gradient, newton, term, x, tolerance=tolerance, max_iterations=limit)
        return result, preconditioning

    def returned(self, result: SolveResult, x: Tensor, spare: Tensor) -> SolveResult:
        """The narrow x is off the wide one where its type cannot hold a bound."""
        if x.dtype == result.x.dtype or (sample_norms(result.x - x) > spare).any():
            return result
        return super().returned(result, self.feasible(x), spare)

    def separable(self, like: Tensor) -> Separable:
        """Return the term on this chunk, in the type of ``like``."""
        terms, samples = self.evaluator.spec.terms, self.evaluator.samples
        with self.evaluator.arithmetic(like.dtype):
            weights = terms.l1_weights()
        parts = (samples.take(part, self.span) for part in (weights, *terms.box))
        return Separable(*(part.to(like.dtype) for part in parts))

    def on(self, free: Tensor) -> Self:
        other = copy(self)
        other._free = free
        return other

    def free(self, x: Tensor) -> Tensor:
        if self._free is not None:
            return self._free
        term = self.separable(x)  # A float32 solution is on a bound if it is on its rounding.
        return term.free(x) & (x != term.low.float()) & (x != term.high.float())

    def cast(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        if x.dtype == dtype:
            return x
        wide = x.to(dtype)
        term = self.separable(wide)
        wide = torch.where(x == term.low.to(x.dtype), term.low, wide)
        return torch.where(x == term.high.to(x.dtype), term.high, wide)

    def feasible(self, x: Tensor) -> Tensor:
        return self.separable(x).project(x)

    def residual(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.separable(x).subgradient(x, gradient)

    def restricted(self, x: Tensor, v: Tensor) -> Tensor:
        return v * self.free(x)

    def freeing(self, x: Tensor) -> float:
        held = (weights := self.separable(x).weights) > 0
        if (x * held).any():
            return 1.0
        return (self.gradient(x).abs() / weights).where(held, 0.0).max().item()

    def confined(self, x: Tensor, preconditioner: Operator | None) -> Operator | None:
        if preconditioner is None:
            return None
        free = self.free(x)
        return Deferred(
            lambda: Preconditioner(lambda v: preconditioner(v) * free, pairs_for(preconditioner))
        )

    def operator(self, x: Tensor) -> RowMap:
        """In the other entries this is the identity, since a sketch needs a value there."""
        product, free = self.hessian(x), self.free(x)
        return lambda v, rows: product(v * free, rows).where(free, v)

    def recorded(self, leaf: Tensor) -> tuple[Self, Tensor]:
        x = leaf.detach()
        chunk, gradient = Composite.recorded(self.on(self.free(x)), leaf)
        return chunk, gradient + self.separable(x).weights * x.sign()

    def mixed(self, x: Tensor, v: Tensor) -> Tensor:
        with torch.enable_grad():
            v = v * self.free(x)
            return self.slope(x, v) + (self.separable(x).weights * x.sign() * v).sum()
