"""HOAG (Pedregosa, 2016): inexact gradient descent with a sequence of accuracies fixed ahead."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import torch
from torch.optim.optimizer import ParamsT

from maid_torch.outer.base import InexactOptimizer
from maid_torch.outer.line_search import Outcome, Step
from maid_torch.outer.objective import Objective, certain_decrease
from maid_torch.outer.progress import Accuracy, Finished, Progress, Status
from maid_torch.outer.state import State

_SCHEDULES: dict[str, Callable[[int], float]] = {
    "geometric": lambda k: 0.9**k,
    "quadratic": lambda k: k**-2.0,
    "cubic": lambda k: k**-3.0,
}
_FINEST = 1e-12
_MAX_REJECTIONS = 60
# The constants of the author's code, github.com/fabianp/hoag.
_C, _M, _GROWTH, _REJECTED_RISE = 0.25, 1.0, 1 / 0.95, 0.2


class HOAGOptimizer(InexactOptimizer):
    """HOAG with its adaptive step size. It takes the same closure as MAID, and has no guarantee.

    After a step of length Δ and size α, from loss g at accuracy ε to g' at ε', the size grows if
    ``g' ≤ g + Cε' + (C + M)εΔ − Δ²/α``. If the loss rose by a fifth, the step is taken back and the
    size halved. Otherwise the size stays.

    ``step`` takes one step and returns the loss.

    Args:
        params: The hyperparameters, or groups of them with ``bounds``.
        schedule: The accuracy ε = δ of step k = 1, 2, …: ``eps`` times 0.9ᵏ, k⁻² or k⁻³, or a
            function from k to the accuracy itself.
        eps: The factor ε₀ of a named schedule.
        budget: The work that may not be exceeded.
        step_size: The first step size. By default √d/‖z‖, for d parameters.

    Example:
        >>> from maid_torch import BilevelProblem
        >>> y, log_weight = torch.ones(3), torch.nn.Parameter(torch.zeros(()))
        >>> problem = BilevelProblem(
        ...     lambda x: (x - y).square().sum() + log_weight.exp() * x.square().sum(),
        ...     lambda x: (x - 0.25).square().sum(),
        ...     x0=y,
        ...     mu=2.0,
        ...     upper_lipschitz=2.0,
        ... )
        >>> optimizer = HOAGOptimizer([log_weight], budget=300)
        >>> while not optimizer.done:
        ...     loss = optimizer.step(lambda: problem.solve(optimizer.eps))
        >>> bool(loss < 0.01)
        True
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        schedule: Literal["geometric", "quadratic", "cubic"] | Callable[[int], float] = "geometric",
        eps: float = 0.1,
        budget: float | None = None,
        step_size: float | None = None,
    ) -> None:
        if not (callable(schedule) or schedule in _SCHEDULES):
            raise ValueError(
                f"`schedule` must be a function or one of {list(_SCHEDULES)}, not {schedule!r}."
            )
        self._schedule, self._first = schedule, eps
        super().__init__(params, budget, self._accuracy(1), None, step_size)

    def _accuracy(self, k: int) -> float:
        schedule = self._schedule
        eps = schedule(k) if callable(schedule) else self._first * _SCHEDULES[schedule](k)
        if not 0 <= eps < math.inf:
            raise ValueError(f"The `eps` of step {k} must be finite and not negative, not {eps}.")
        return max(eps, _FINEST)

    def _advance(self, objective: Objective, state: State) -> tuple[Outcome, State]:
        eps, next_eps = (self._accuracy(len(self.history) + k) for k in (1, 2))
        here, z = objective.current, objective.gradient(eps).z
        size = state.progress.step_size or math.sqrt(len(z)) / (z.norm().item() or math.inf)
        for _ in range(_MAX_REJECTIONS):
            theta = objective.parameters.project(here.theta - size * z)
            if torch.equal(theta, here.theta) and (here.exhausted or eps <= next_eps):
                break
            trial = objective.trial(theta, next_eps)
            rise = trial.solution.loss - here.solution.loss
            length = (theta - here.theta).norm().item()
            allowed = _C * next_eps + (_C + _M) * eps * length
            grows = length > 0 and rise <= allowed - length**2 / size
            if grows or rise <= _REJECTED_RISE * abs(here.solution.loss):
                progress = Progress(Accuracy(next_eps), size * (_GROWTH if grows else 1.0) or None)
                step = Step(trial, size, certain_decrease(here, trial))
                return step, replace(state, progress=progress)
            size /= 2
        reason = "No step size moves the parameters without a rise."
        return Finished(Status.PRECISION_LIMIT, reason), state
