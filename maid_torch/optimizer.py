"""MAID as a ``torch.optim.Optimizer``."""

import inspect
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from torch.optim.optimizer import ParamsT

from maid_torch.lower import LowerSolution
from maid_torch.outer.base import InexactOptimizer
from maid_torch.outer.driver import LittleGain, Moment, drive
from maid_torch.outer.early_stopping import EarlyStopping
from maid_torch.outer.line_search import Outcome
from maid_torch.outer.objective import Objective
from maid_torch.outer.progress import Status
from maid_torch.outer.progress_bar import Style
from maid_torch.outer.settings import Settings
from maid_torch.outer.state import METHODS, DefaultMethod, State
from maid_torch.runtime.files import plain

SETTLED = LittleGain(lambda loss, fall: min(2e-3 * abs(loss), 1e-2 * fall), work_share=0.3)
"""Where ``minimize`` ends. Neither a constant in the loss nor a poor start can make that early."""


class MAIDOptimizer(InexactOptimizer):
    """The Method of Adaptive Inexact Descent: every step provably lowers the exact loss.

    ``step`` takes one step and returns the loss. ``minimize`` takes all, and returns a
    :class:`Status`.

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
            they pay. Without a stream, the number of samples or more means none.

    Attributes:
        history: A record for each call of :meth:`step`, until the optimizer is done.
        budget: As above. Raising it lets a run that has spent its budget go on.
        reason: Why a run ended at the precision limit, and what to do about it.

    Example:
        >>> import torch
        >>> from maid_torch import BilevelProblem
        >>> theta = torch.nn.Parameter(torch.zeros(()))
        >>> problem = BilevelProblem(
        ...     lambda x: (x - theta).square().sum(), lambda x: (x - 1) @ (x - 1), torch.zeros(3)
        ... )
        >>> optimizer = MAIDOptimizer([theta])
        >>> while not optimizer.done:  # or in one call, optimizer.minimize(problem)
        ...     loss = optimizer.step(lambda: problem.solve(optimizer.eps))
        >>> round(theta.item(), 3)
        1.0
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
        if direction not in METHODS:
            names = " or ".join(map(repr, METHODS))
            raise ValueError(f"`direction` must be {names}, not {direction!r}.")
        self.method = METHODS[direction]  # internal
        self.takes_stream = isinstance(self.method, DefaultMethod)
        super().__init__(params, budget, eps, delta, step_size)

    def minimize(
        self,
        problem: Any,
        *,
        seconds: float | None = None,
        progress: bool | Literal["auto"] = "auto",
        monitor: Callable[[LowerSolution], Any] | None = None,
        callback: Callable[[Moment], Any] | Callable[[], Any] | None = None,
    ) -> Status:
        """Take steps until nothing is left to gain, and return why they ended.

        Beside the optimizer's own endings there are ``"settled"``, where steps gain next to
        nothing, ``"no improvement"`` and ``"time limit"``. ``reason`` says more. After those, and
        after Ctrl-C, the parameters are those of an accepted step, and another call goes on.

        Args:
            problem: A :class:`BilevelProblem`.
            seconds: A time limit, which stops even in the middle of a solve.
            progress: Whether to show a bar. By default there is one in a terminal or a notebook.
            monitor: Returns a held-out score of a solution, where lower is better. The run ends
                when that stops improving, and the best parameters are put back however it ends.
            callback: Is called after each step, and four times in a round with the parameters at
                what it would propose, as for a held-out curve. If it needs an argument, that is a
                dict of ``step``, ``work``, ``seconds`` and ``accepted``. It must change nothing.
        """
        if not hasattr(problem, "solve_steadily"):
            raise TypeError(f"`minimize` takes a BilevelProblem, not a {type(problem).__name__}.")
        if seconds is not None and not seconds > 0:
            raise ValueError(f"`seconds` must be positive, not {seconds}.")
        if progress not in (True, False, "auto"):
            raise ValueError(f"`progress` must be True, False or 'auto', not {progress!r}.")
        if not (callback is None or callable(callback)):
            raise TypeError(f"`callback` must be a function, not a {type(callback).__name__}.")
        self.forget_unfinished_step()
        if self.done:
            return self.status
        style: Style = "auto" if progress == "auto" else "bar"
        deadline, self.reason = time.monotonic() + (seconds or math.inf), None
        stopping = EarlyStopping(self, problem, monitor) if monitor else None
        watched = problem.samples.ranks.max(callback is not None)[0]  # Ranks must pause together.
        try:
            ending = drive(
                self,
                problem,
                before_steps=stopping.score if stopping else None,
                after_step=stopping.after_step if stopping else None,
                callback=partial(_call, callback) if watched else None,
                little_gain=SETTLED,
                deadline=deadline,
                progress=style if progress and problem.samples.ranks.rank == 0 else None,
            )
        finally:
            done = self.done
            if stopping and stopping.restore_best() and done:
                ending = stopping.ending
        self._warn_if_idle(stacklevel=3)
        self.reason = ending.reason
        return Status(ending.status)

    def _advance(self, objective: Objective, state: State) -> tuple[Outcome, State]:
        return self.method(objective, self._settings, state)


def _call(callback: Callable[..., Any] | None, moment: Moment) -> None:
    if callback is not None:
        parameters = inspect.signature(callback).parameters.values()
        wanted = any(p.default is p.empty and p.kind is not p.VAR_KEYWORD for p in parameters)
        callback(*[moment] * wanted)
