"""MAID as a ``torch.optim.Optimizer``."""

from typing import Literal

from torch.optim.optimizer import ParamsT

from maid_torch.outer.base import InexactOptimizer
from maid_torch.outer.line_search import Outcome
from maid_torch.outer.objective import Objective
from maid_torch.outer.settings import Settings
from maid_torch.outer.state import State, step
from maid_torch.runtime.files import plain


class MAIDOptimizer(InexactOptimizer):
    """The Method of Adaptive Inexact Descent: every step provably lowers the exact loss.

    Args:
        params: The hyperparameters, or groups of them. A group may have ``bounds=(low, high)``.
        direction: ``"lbfgs"``, the default method, or ``"gradient"``, the paper's.
        budget: The work that may not be exceeded.
        tolerance: The run has converged once ‖z‖ + ω is this small against the loss's scale.
        eps: The first lower-level accuracy ε₀. By default it is derived from the problem.
        delta: The first adjoint accuracy δ₀. By default ``eps``, if that is given.
        step_size: The first step size α₀. By default the longest that ``max_move`` allows.
        descent_margin: η. Algorithm 2 asks that ω ≤ (1 − η)‖z‖.
        sufficient_decrease: λ, below η. The loss must fall by this part of the prediction.
        step_shrink: ρ̲, the factor on the step size after a rejected trial.
        step_growth: ρ̅, the factor on it after an accepted step along the gradient.
        accuracy_shrink: ν̲, the factor on ε and δ when they prove too large.
        accuracy_growth: ν̅, the factor on them after an accepted step.
        max_backtracks: max_BT, the number of trials in Algorithm 1's first search.
        memory: The number of L-BFGS pairs. By default 30, or as many as fit in 128 MB.
        max_move: The most that the default method moves any coordinate in a step. By default each
            may move by its own scale, which is 1 for logarithms and weights of order one.
        batch_size: The samples in a minibatch. By default it is chosen, and there are none unless
            they pay. The number of samples or more means none.

    Attributes:
        history: A record for each call of :meth:`step`, until the optimizer is done.
        budget: As above. Raising it lets a run that has spent its budget go on.
        reason: Why a run ended at the precision limit, and what to do about it.
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        direction: Literal["lbfgs", "gradient"] = "lbfgs",
        budget: float | None = None,
        tolerance: float = 1e-5,
        eps: float | None = None,
        delta: float | None = None,
        step_size: float | None = None,
        descent_margin: float = 1e-4,
        sufficient_decrease: float = 1e-8,
        step_shrink: float = 0.5,
        step_growth: float = 10 / 9,
        accuracy_shrink: float = 0.5,
        accuracy_growth: float = 1.25,
        max_backtracks: int = 10,
        memory: int | None = None,
        max_move: float | None = None,
        batch_size: int | None = None,
    ) -> None:
        constants = (
            direction,
            tolerance,
            descent_margin,
            sufficient_decrease,
            step_shrink,
            step_growth,
            accuracy_shrink,
            accuracy_growth,
            max_backtracks,
            memory,
            max_move,
            batch_size,
        )
        self._settings = Settings(*plain(constants))
        super().__init__(params, budget, eps, delta, step_size)

    def _advance(self, objective: Objective, state: State) -> tuple[Outcome, State]:
        return step(objective, self._settings, state)
