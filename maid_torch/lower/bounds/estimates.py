"""What stands in for the constants that a user left out. Nothing here is a proof.

Without ``mu``, a point's error is measured by the way that is left: the solver goes on until the
residual is far smaller, which near a minimiser is a Newton step. That needs curvature only along
the way, so it also serves flat directions that the loss does not see, and local minima.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.lower.composite.base import Composite
from maid_torch.lower.composite.linear import check_not_flat, solve_adjoint
from maid_torch.lower.composite.preconditioning import on_demand
from maid_torch.lower.energy import sample_norms
from maid_torch.lower.evaluation.chunk import upper_chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import ANY_ACCURACY, NEAR_ROUNDING, Preconditioning
from maid_torch.lower.solve import minimise
from maid_torch.runtime.precision import rounding_error
from maid_torch.solvers import SolveResult, SolveStatus
from maid_torch.solvers.rows import dot, fixed_noise, norm, norm_or_one, ratio


class Curvature(NamedTuple):
    curvature: float  # the least that was met, or zero for none
    preconditioning: Preconditioning | None
    escape: Tensor | None = None  # a point beside x, if that is a saddle


class Corrected(NamedTuple):
    """A solution on one chunk, and a far better one that shows its error."""

    result: SolveResult
    better: SolveResult
    curvature: float  # the least that was met
    preconditioning: Preconditioning | None


@dataclass(frozen=True)
class ErrorEstimator:
    """Estimates a solution's error where ``mu`` is unknown, and the loss's Lipschitz constant.

    Attributes:
        margin: The safety factor between an estimate and the number that is used.
        contraction: A solve that measures an error ends at this part of the residual.
        negligible: An error below this part of ε is not measured. A direct solve leaves less, and
            a solve that went on from there would only stall.
        curvature_change: The factor by which the least curvature may change between two solves.
        attempts: The most solves in either loop, which ends far sooner unless something is wrong.
        power_iterations: Those of the power method, from a random vector.
        few_unknowns: With so few, every solve searches thoroughly for the least curvature.
        thorough_residual: The relative residual of the linear solve in a thorough search.
        least_share: Another search finds a direction that has this part of the usual share, 1/√n,
            of its random right side.
        search_iterations: The most that it takes. After 100, a sketch would be built.
        saddle_move: The move off a saddle point, relative to ‖x‖.
    """

    margin: float = 3
    contraction: float = 0.1
    negligible: float = 1e-6
    curvature_change: float = 2
    attempts: int = 12
    power_iterations: int = 4
    few_unknowns: int = 8
    thorough_residual: float = 1e-4
    least_share: float = 0.03
    search_iterations: int = 90
    saddle_move: float = 0.01

    def corrected(
        self,
        lower: Composite,
        x: Tensor,
        preconditioning: Preconditioning | None,
        curvature: float | None,
        better: Tensor | None,
        eps: float | Tensor | None,
    ) -> Corrected:
        """Solve until the estimated error is within ``eps``. For ``None``, only estimate it.

        Args:
            lower: The lower level.
            x: The start.
            preconditioning: The chunk's preconditioning.
            curvature: The least that the last solve met, if there was one.
            better: A point that was far better than ``x`` when that was last solved.
            eps: The accuracy asked for, of all rows or of each.
        """
        # A solve that ends abruptly shows little of the curvature, but a search for it is then
        # cheap.
        cheap = x.shape[1] <= self.few_unknowns or on_demand.has_small_factor(
            lower, x, preconditioning
        )
        mu, explored = curvature or 1.0, curvature is not None and not cheap
        ceiling = self.curvature_change * mu if curvature else math.inf
        for _ in range(self.attempts):
            if eps is None or (
                better is not None and (self.margin * sample_norms(x - better) <= eps).all()
            ):
                result = lower.measure(x)
            else:
                x, better = x if better is None else better, None
                result, preconditioning = minimise(
                    lower, x, preconditioning, mu, eps / (self.curvature_change * (self.margin + 1))
                )
            start = result.x if better is None else better
            enough = self.negligible * sample_norms(start).clamp(max=0.0 if eps is None else eps)
            guessed = curvature is None and not explored  # A residual then says nothing of errors.
            further, preconditioning, mu = self._further(
                lower, result, start, preconditioning, mu, ceiling, enough * (not guessed)
            )
            if further.status is SolveStatus.NON_FINITE:
                break
            # A solve that ran out of iterations is still on its way, and at no saddle.
            if not explored and further.status is not SolveStatus.ITERATION_LIMIT:
                solved = eps is not None and bool(torch.as_tensor(eps).max() < ANY_ACCURACY)
                least, preconditioning, escape = self.least_curvature(
                    lower, further.x, preconditioning, solved=solved
                )
                if escape is not None and eps is not None:
                    x, better = escape, None
                    continue
                mu, explored = least or mu, True
                further, preconditioning, mu = self._further(
                    lower, result, further.x, preconditioning, mu, mu, enough
                )
            errors = self.distances(sample_norms(result.x - further.x), further.residual, mu)
            if eps is None or (errors <= eps).all() or further.status is not SolveStatus.CONVERGED:
                break
            if torch.equal(further.x, x):  # It is at the end of its type.
                break
            x, better, ceiling = further.x, None, mu
        return Corrected(result, further, mu, preconditioning)

    def distances(self, ways: Tensor, residuals: Tensor, mu: float) -> Tensor:
        """Estimate each sample's error, from the way to a better point and the residual there."""
        return self.margin * ways + residuals / mu

    def _further(
        self,
        lower: Composite,
        result: SolveResult,
        start: Tensor,
        preconditioning: Preconditioning | None,
        mu: float,
        ceiling: float,
        enough: Tensor,
    ) -> tuple[SolveResult, Preconditioning | None, float]:
        """Go on until what may be left of the error is less than the way that has been gone.

        The curvature along that way replaces ``mu``, up to the ``ceiling``. An error of
        ``enough`` also ends the solve.
        """
        wanted = self.contraction * result.residual / mu
        rounding = rounding_error(lower.evaluator.capabilities.widest)
        # float32 has no digits to spare for a margin above its rounding.
        rounding = min(NEAR_ROUNDING * rounding, max(rounding, 1e-6))
        floor = enough.maximum(rounding * sample_norms(start))
        for _ in range(self.attempts):
            further, preconditioning = minimise(
                lower, start, preconditioning, mu, wanted.maximum(floor), fall_back=False
            )
            way = sample_norms(result.x - further.x)
            if further.status is not SolveStatus.CONVERGED or not way.any():
                break
            mu = ceiling = min(ceiling, (result.residual / way)[way > 0].min().item()) or mu
            if (further.residual <= mu * way.maximum(floor)).all():
                break
            start, wanted = further.x, way / 2
        return further, preconditioning, mu

    def least_curvature(
        self,
        lower: Composite,
        x: Tensor,
        preconditioning: Preconditioning | None,
        floor: float = 0.0,
        solved: bool = False,
    ) -> Curvature:
        """Search for the least curvature by one linear solve, since a residual would hide it.

        Raise if it is below ``floor``, or if x is ``solved`` and the loss sees a flat direction.

        A random right side has a part in any flat direction, which no solve can remove. So a search
        that has no ``floor`` to prove is cut short, and what it has met by then counts.
        """
        spec, wide = lower.evaluator.spec, x.to(lower.evaluator.capabilities.widest)

        def solve(rhs: Tensor, tolerance: float, limit: int) -> SolveResult:
            nonlocal preconditioning
            result, preconditioning = solve_adjoint(
                lower, wide, preconditioning, rhs, None, floor, tolerance, limit
            )
            return result

        limit, deep = spec.max_iterations, floor or x.shape[1] <= self.few_unknowns
        tolerance = self.thorough_residual if deep else self.least_share / math.sqrt(x.shape[1])
        result = solve(
            noise := fixed_noise(wide),
            tolerance,
            limit if floor else min(limit, self.search_iterations),
        )
        if solved and spec.convex and result.status is not SolveStatus.CONVERGED:
            gradients = upper_chunk(lower.evaluator, lower.span).values_and_gradient(wide)[1]
            gradients = ratio(gradients, norm(gradients))
            check_not_flat(lower, wide, gradients, solve(gradients, self.thorough_residual, limit))
        if result.suspect is None:
            found = lower.restricted(wide, result.x)
            # Among few directions the weakest may have a small share by chance. This quotient sees
            # it.
            shares = ratio(dot(noise, found), norm(found)) if deep else 1.0
            reach = (norm(found) / shares).nan_to_num(0.0, 0.0).max().item()
            return Curvature(1 / (reach or math.inf), preconditioning)
        if spec.convex or not lower.bends_down(wide, result.suspect):
            return Curvature(0.0, preconditioning)
        move = norm_or_one(x) * (result.suspect / norm(result.suspect)).nan_to_num()
        return Curvature(0.0, preconditioning, x + self.saddle_move * move.to(x))

    def upper_curvature(self, evaluator: Evaluator, x: Tensor) -> float:
        """Return the upper loss's largest curvature at ``x``, by the power method on gradients."""

        def on(span: slice) -> float:
            lower, point = upper_chunk(evaluator, span), evaluator.wide(x, span)
            size = norm(point)
            length = torch.finfo(point.dtype).eps ** (1 / 3) * size.where(size > 0, 1.0)
            gradient, v = lower.values_and_gradient(point)[1], fixed_noise(point)
            for _ in range(self.power_iterations):
                image = (lower.values_and_gradient(point + length * v)[1] - gradient) / length
                image = image.nan_to_num(0.0, 0.0, 0.0)
                v = (image / norm(image)).where(norm(image) > 0, v)
            return sample_norms(image).max().item()

        return evaluator.within_memory(lambda: max(map(on, evaluator.spans())))


estimator = ErrorEstimator()
