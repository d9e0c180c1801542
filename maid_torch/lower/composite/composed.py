"""An energy with a term of an affine map, s(x) + φ(Kx), by the method of multipliers.

A row holds x, and then the multipliers p. A row of the adjoint holds q, and then its own
multipliers y, which keep Kq at zero where φ has a kink.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower.composite.base import Composite, Solved
from maid_torch.lower.composite.faults import InvalidProblem
from maid_torch.lower.composite.lagrangian import Lagrangian, Recorded
from maid_torch.lower.composite.proximal import ProximalComposite, freeing_factor, sampled
from maid_torch.lower.energy import AutogradEnergy, Energy
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import Preconditioning
from maid_torch.lower.spec import ProblemSpec
from maid_torch.lower.variables.terms import Terms
from maid_torch.runtime.autograd import leaves_of, weighted
from maid_torch.solvers import SolveResult, SolveStatus
from maid_torch.solvers.multipliers import Verdict, multipliers
from maid_torch.solvers.rows import Tolerance, fixed_noise, norm, read
from maid_torch.solvers.stopping import outcome
from maid_torch.solvers.systems import Systems
from maid_torch.terms import Term

_HIDDEN = 2.0**-50  # Multipliers are stored at this part of their size, so no norm of x sees them.
_ADJOINT_STEPS = 1e-3, 1e-6, 1e-9  # its t, over the natural one, for as long as updates are slow
_ADJOINT_UPDATES = 30
_ADJOINT_FORCING = 1e-3


class InfeasibleError(InvalidProblem):
    """No x satisfies the constraints."""

    def __init__(self, sample: int) -> None:
        super().__init__(sample)
        self.fault = f"the constraints of sample {sample} have no point in common"

    def __str__(self) -> str:
        return f"The lower level is infeasible: {self.fault}, so no x satisfies them all."


class ComposedComposite(Composite):
    """Everything is computed in the widest type, as the gap's root keeps only half the digits."""

    operator_is_hessian, rests_on_prox, has_multipliers = False, True, True

    _lagrangian: Lagrangian | None = None
    _linearised: tuple[Tensor, list[Recorded]] | None = None

    @classmethod
    def suits(cls, terms: Terms, solver: str) -> bool:
        return terms.map is not None

    @classmethod
    def checked(cls, terms: Terms) -> Terms:
        """Also note whether a constraint is among them, which leaves the gap infinite."""
        terms = ProximalComposite.checked(terms)
        if any(type(term).value is Term.value for term in terms.summands):
            return terms
        with torch.no_grad():
            far = 1e6 * fixed_noise(terms.like[:1]).expand(len(terms.rows), -1)
            finite = all(terms.value(v, slice(None)).isfinite().all() for v in (far, -far))
        return replace(terms, finite=finite)

    @classmethod
    def stated(cls, spec: ProblemSpec) -> ProblemSpec:
        if not spec.convex or spec.solver == "fista":
            raise ValueError(
                "A composed term, or a sum without a proximal map, has a solver of its own, for a "
                "convex `lower`. Leave out `solver` and `convex`."
            )
        for term, shape in zip(spec.terms.summands, spec.terms.shapes, strict=True):
            if spec.proved and not _is_set_or_has_value(spec.terms, term, shape):
                raise ValueError(
                    f"`{type(term).__name__}` has no `value`, which the proof needs of a term that "
                    "is composed or in a sum. Give it a method `value(v)` that returns one number "
                    "a sample. To go on without a proof, leave out `upper_lipschitz`."
                )
        return spec if spec.terms.finite else replace(spec, trusted=False)

    @classmethod
    def term_values(cls, evaluator: Evaluator) -> dict[str, Callable[[], Tensor]]:
        samples, terms = evaluator.samples, evaluator.spec.terms

        def of_map() -> Tensor:
            x = fixed_noise(terms.like.new_empty(samples.shape[1:])[None]).expand(samples.count, -1)
            return cls.energies(terms)[0](x, *samples.data_of(slice(None)))[:, None]

        return {"nonsmooth": lambda: _mixed_up(sampled(terms))[:, None], "the map": of_map}

    @classmethod
    def energies(cls, terms: Terms) -> list[Energy]:
        stacked = terms.map
        assert stacked is not None
        return [AutogradEnergy(lambda x, *data: _mixed_up(stacked(x, *data)), "the map")]

    def precisions(self, dtype: torch.dtype) -> list[torch.dtype]:
        return super().precisions(dtype)[-1:]

    def descend(
        self, x: Tensor, preconditioning: Preconditioning | None, mu: float, tolerance: Tolerance
    ) -> Solved:
        spec, start = self.evaluator.spec, self._judged(x, derivatives=True)
        assert self._lagrangian is not None
        systems = Systems(start.point.x.shape[1], spec.max_iterations)
        limits = tolerance, spec.max_iterations
        verdict, status, iterations, last, suspect = multipliers(
            self._lagrangian, start, systems, spec.floor(mu), *limits
        )
        if suspect is not None:
            place, move = (self._joined(v, 0 * last.p) for v in (last.x, suspect))
            self.check_curvature(place, move, spec.floor(mu))
            verdict, status, iterations, last, _ = multipliers(
                self._lagrangian, verdict, systems, 0.0, *limits
            )
        short = verdict.bound > np.fmax(tolerance, 2 * verdict.floor)
        constrained = short.any() and not spec.terms.finite
        if constrained and (empty := short & self._lagrangian.is_infeasible(last)).any():
            raise InfeasibleError(self.sample(int(empty.argmax())))
        return self._result(verdict, status, iterations), preconditioning

    def returned(self, result: SolveResult, x: Tensor, spare: Tensor) -> SolveResult:
        return result

    def measure(self, x: Tensor) -> SolveResult:
        return self._result(self._judged(x), SolveStatus.CONVERGED, 0)

    def residual(self, x: Tensor, gradient: Tensor) -> Tensor:
        point = self._judged(x).point
        return self._joined(point.residual, 0 * point.p)

    def at_floor(self, x: Tensor, margin: float = 4) -> bool:
        verdict = self._judged(x)
        return bool((verdict.bound <= margin * verdict.floor).all())

    def freeing(self, x: Tensor) -> float:
        point = self._judged(x).point
        assert self._lagrangian is not None
        return freeing_factor(self._lagrangian.prox, point.z + point.t * point.updated, point.t)

    def restricted(self, x: Tensor, v: Tensor) -> Tensor:
        return self._joined(q := self._parts(v)[0], q.new_zeros(len(v), v.shape[1] - q.shape[1]))

    def adjoint(
        self, x: Tensor, rhs: Tensor, guess: Tensor | None, tolerance: float, max_iterations: int
    ) -> SolveResult:
        """Pull (−q, ty) back through (x, p) ↦ (r, p⁺). The x part corrects q, the p part is y."""
        (natural, *ladder), rhs = self._recorded_at(x), self._parts(rhs.to(x))[0]
        assert self._lagrangian is not None
        q, y = self._parts(torch.zeros_like(x) if guess is None else guess.to(x).nan_to_num(0.0))
        systems, rows = Systems(q.shape[1], max_iterations), np.arange(len(q))
        weight, best = self._lagrangian.scales.gain / natural.t, None
        for rung in ladder:
            products = self._lagrangian.products(rung.residual, rung.x)
            shifts = torch.finfo(x.dtype).eps * 100 * weight * self._lagrangian.scales.gain
            solve, last = systems.inverse(products, q, shifts, rows, _ADJOINT_FORCING), np.inf
            for _ in range(_ADJOINT_UPDATES):
                q = q + solve(rhs + self._pulled(rung, q, y)[0])
                left, updated = self._pulled(rung, q, y)
                violation, y = weight * rung.t * norm(updated - y), updated
                reached = read(norm(rhs + left).hypot(violation))[0]
                if best is None or reached.max() < best[0].max():
                    best = reached, self._joined(q, y)
                slow = not reached.max() < (0.9 if rung is ladder[-1] else 0.3) * last
                last = reached.max()
                if slow or last <= tolerance:
                    break
            if not last > tolerance:
                break
        assert best is not None
        status = outcome(best[0], tolerance, np.zeros(len(q), bool))
        return SolveResult(best[1], torch.from_numpy(best[0]), status, 1)

    def mixed(self, x: Tensor, v: Tensor) -> Tensor:
        with torch.enable_grad():
            return (self._conditions(self._recorded_at(x)[0]) * v).sum()

    def recorded(self, leaf: Tensor) -> tuple[Self, Tensor]:
        other = copy(self)
        conditions = other._conditions(at := other._recorded_at(leaf.detach())[0])
        learnable = any(v is not at.x and v is not at.p for v in leaves_of(conditions))
        return other, conditions if learnable else conditions.detach()

    def _conditions(self, at: Recorded) -> Tensor:
        """Return the optimality conditions up to constants, scaled to pair with an adjoint."""
        return torch.cat([at.residual, at.updated * (-at.t / _HIDDEN)], 1)

    def _pulled(self, at: Recorded, q: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        self.evaluator.charge(len(q))
        with torch.enable_grad():
            total = weighted(at.residual, -q) + weighted(at.updated, at.t * y)
        by_x, by_p = torch.autograd.grad(total, (at.x, at.p), None, True, materialize_grads=True)
        return by_x.nan_to_num(0.0), by_p.nan_to_num(0.0) / at.t

    def _recorded_at(self, x: Tensor) -> list[Recorded]:
        """Linearise at the natural t, and then at each of the adjoint's."""
        if self._linearised is None or not torch.equal(self._linearised[0], x):
            with torch.no_grad():
                point = self._judged(x).point
            assert self._lagrangian is not None
            least = torch.finfo(x.dtype).eps ** 0.6
            steps = [point.t * max(factor, least) for factor in (1.0, *_ADJOINT_STEPS)]
            leaf = point.x.detach().requires_grad_()
            self._linearised = x, self._lagrangian.recorded(leaf, point, steps)
        return self._linearised[1]

    def _judged(self, row: Tensor, derivatives: bool = False) -> Verdict:
        x, p = self._parts(row.to(self.precisions(row.dtype)[-1]))
        self._lagrangian = self._lagrangian or Lagrangian(self, x)
        return self._lagrangian.judged(x, p, derivatives)

    def _result(self, verdict: Verdict, status: SolveStatus, iterations: int) -> SolveResult:
        point, bound = verdict.point, torch.from_numpy(verdict.bound)
        x, gradient = self._joined(point.x, point.p), self._joined(point.residual, 0 * point.p)
        return SolveResult(x, bound, status, iterations, gradient=gradient, point=x)

    def _parts(self, row: Tensor) -> tuple[Tensor, Tensor]:
        size = row.shape[1] - self.evaluator.spec.terms.like.shape[1]
        return row[:, :size].contiguous(), row[:, size:] / _HIDDEN

    @staticmethod
    def _joined(x: Tensor, p: Tensor) -> Tensor:
        return torch.cat([x, _HIDDEN * p], 1)


def _mixed_up(rows: Tensor) -> Tensor:
    """Return a number for each row that changes with any of its entries."""
    return (rows * (1 + fixed_noise(rows[:1])) + rows.square() / 2).sum(1)


@torch.no_grad()
def _is_set_or_has_value(terms: Terms, term: Term, shape: torch.Size) -> bool:
    """A set's proximal map is a projection, which ignores the step."""
    if type(term).value is not Term.value:
        return True
    v = 100 * fixed_noise(terms.like[:, : shape.numel()]).view(-1, *shape)
    step = v.new_ones(len(v), *[1] * len(shape))
    return all(torch.equal(term.prox(s * v, step), term.prox(s * v, 2 * step)) for s in (1, -1))
