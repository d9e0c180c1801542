"""Newton's method with each row's whole Hessian (Boyd and Vandenberghe, Algorithm 9.5)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.solvers.dense import Factored, factored
from maid_torch.solvers.rows import dot, norm

Function = Callable[[Tensor], Tensor]


class NewtonResult(NamedTuple):
    """Where the method ended. Without a ``factor`` it gave up, and another solver must go on."""

    x: Tensor
    gradient: Tensor
    iterations: int
    factor: Factored | None = None
    fresh: bool = False  # whether the factor is that of the Hessian at x


@dataclass(frozen=True)
class Newton:
    """A damped Newton method that keeps its Cholesky factor for as long as that converges fast.

    Attributes:
        max_steps: After so many it gives up.
        contraction: The factor is kept while a step leaves this part of the squared decrement.
        armijo: The part of the predicted decrease that the Armijo condition asks for.
        step_shrink: The factor on a step that fails it.
        trials: The most steps in that search.
    """

    max_steps: int = 60
    contraction: float = 0.01
    armijo: float = 1e-4
    step_shrink: float = 0.25
    trials: int = 30

    def __call__(
        self,
        gradient: Function,
        hessian: Function,
        energy: Function,
        x: Tensor,
        *,
        met: Callable[[Tensor, Tensor, Tensor], Tensor],
        factor: Factored | None = None,
        floor: float = 0.0,
        max_iterations: float = math.inf,
    ) -> NewtonResult:
        """Minimise a strongly convex function in each row of ``x``.

        It gives up where a Hessian is not clearly above ``floor``, and where rounding stops it.

        Args:
            gradient: The gradient of each row's function.
            hessian: Their Hessians, shape ``(B, n, n)``.
            energy: Their values. Only a step that falls short needs them.
            x: The start, shape ``(B, n)``.
            met: Marks the rows that are done, shape ``(B, 1)``, given x, the gradient and the step.
            factor: That of an earlier Hessian.
            floor: The least curvature that is promised.
            max_iterations: The most steps.
        """
        g, step, fresh = gradient(x), None, False
        for iteration in range(int(min(max_iterations, self.max_steps))):
            if factor is None:
                factor, step, fresh = factored(hessian(x), floor), None, True
                if factor is None:
                    break
            step = factor(g) if step is None else step
            if (done := met(x, g, step)).all():
                return NewtonResult(x, g, iteration, factor, fresh)
            step = step.masked_fill(done, 0.0)
            decrement, trial = dot(g, step), x - step
            following = factor(trial_gradient := gradient(trial))
            if floor and (dot(g - trial_gradient, step) < floor * dot(step, step)).any():
                break
            contracts = (dot(trial_gradient, following) <= self.contraction * decrement) | done
            if contracts.all():
                x, g, step, fresh = trial, trial_gradient, following, False
                continue
            if fresh:
                if (contracts | (norm(step) <= torch.finfo(x.dtype).eps ** 0.5 * norm(x))).all():
                    break  # So near the minimiser, only rounding can slow a true Newton step.
                # A convex function has fallen wherever it still falls.
                safe = (dot(trial_gradient, step) >= 0) | done
                if (lengths := self._backtrack(energy, x, step, decrement, safe)) is None:
                    break
                whole = bool((lengths == 1).all())
                x = trial if whole else x - lengths * step
                g = trial_gradient if whole else gradient(x)
            factor = None
        return NewtonResult(x, g, iteration + 1)

    def _backtrack(
        self, energy: Function, x: Tensor, step: Tensor, decrement: Tensor, safe: Tensor
    ) -> Tensor | None:
        """Return the part of each step that lowers the energy, or ``None`` if some row has none."""
        lengths = torch.ones_like(decrement)
        if safe.all():
            return lengths
        start = energy(x)[:, None]
        start = start + 4 * torch.finfo(x.dtype).eps * start.abs()
        for _ in range(self.trials):
            safe = safe | (
                energy(x - lengths * step)[:, None] <= start - self.armijo * lengths * decrement
            )
            if safe.all():
                return lengths
            lengths = lengths.where(safe, self.step_shrink * lengths)
        return None


newton = Newton()
