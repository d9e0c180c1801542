"""An energy with no term: L-BFGS, Newton's method once a small factor exists, and FISTA."""

import math
from dataclasses import replace
from typing import cast

import numpy as np
from torch import Tensor

from maid_torch.lower.composite.base import Composite, Solved
from maid_torch.lower.composite.preconditioning import on_demand
from maid_torch.lower.energy import sample_norms
from maid_torch.lower.solution import Preconditioning
from maid_torch.lower.variables.terms import Terms
from maid_torch.solvers import SolveResult, SolveStatus, fista, lbfgs
from maid_torch.solvers.dense import Factored, matrices
from maid_torch.solvers.newton import NewtonResult, newton
from maid_torch.solvers.rows import Operator, Tolerance, norm, send
from maid_torch.solvers.stopping import CLEARLY_BELOW


class SmoothComposite(Composite):
    loss_has_kinks, fixed_iterations, dense_newton, derivatives = False, True, True, 2

    @classmethod
    def suits(cls, terms: Terms, solver: str) -> bool:
        return not terms.summands

    @classmethod
    def uses_fista(cls, convex: bool) -> bool:
        return convex

    def descend(
        self, x: Tensor, preconditioning: Preconditioning | None, mu: float, tolerance: Tolerance
    ) -> Solved:
        spec, steps = self.evaluator.spec, 0
        floor = spec.floor(mu)
        if spec.solver == "fista":
            return self._fista(x, mu, tolerance), preconditioning
        if preconditioning and on_demand.has_small_factor(self, x, preconditioning):
            x, gradient, steps, factor, _ = self._newton(x, preconditioning, floor, tolerance)
            if factor is not None:
                numbers = sample_norms(gradient), SolveStatus.CONVERGED, steps
                result = SolveResult(x, *numbers, gradient=gradient)
                return result, preconditioning._replace(sketch=factor)

        def run(start: Tensor | None, preconditioner: Operator | None, limit: int) -> SolveResult:
            return lbfgs(
                self.gradient,
                x if start is None else start,
                mu=mu,
                tolerance=tolerance,
                floor=floor if spec.convex else -math.inf,
                energy=self.values_without_graph if spec.mu is None else None,
                preconditioner=preconditioner,
                max_iterations=limit,
            )

        result, preconditioning = on_demand.solve(
            run, self, x, preconditioning, floor, spec.max_iterations, moves=True
        )
        self.check_curvature(result.x, result.suspect, floor)
        return replace(result, iterations=steps + result.iterations), preconditioning

    def fallback(self, x: Tensor, mu: float, tolerance: Tolerance) -> SolveResult | None:
        return self._fista(x, mu, tolerance) if self.evaluator.spec.convex else None

    def _fista(self, x: Tensor, mu: float, tolerance: Tolerance) -> SolveResult:
        spec = self.evaluator.spec
        result = fista(
            self.watched_gradient(),
            x,
            mu=mu,
            tolerance=tolerance,
            floor=spec.floor(mu),
            lipschitz=self.evaluator.constant(spec.lower_lipschitz).item(),
            max_iterations=spec.max_iterations,
        )
        self.check_curvature(result.x, result.suspect, spec.floor(mu))
        return result

    def _newton(
        self, x: Tensor, preconditioning: Preconditioning, floor: float, tolerance: Tolerance
    ) -> NewtonResult:
        def hessian(x: Tensor) -> Tensor:
            x = x.to(self.evaluator.capabilities.widest)
            return matrices(self.operator_in_blocks(x), x)

        allowed = send(np.broadcast_to(tolerance, len(x))[:, None], x)
        return newton(
            self.gradient,
            hessian,
            self.values_without_graph,
            x,
            met=lambda x, gradient, step: norm(gradient) <= allowed,
            factor=cast(Factored, preconditioning.sketch),
            floor=CLEARLY_BELOW * floor,
            max_iterations=self.evaluator.spec.max_iterations,
        )
