"""MAID as a ``torch.optim.Optimizer``."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch.optim.optimizer import ParamsT

from maid_torch.lower import LowerSolution
from maid_torch.outer.base import InexactOptimizer
from maid_torch.outer.line_search import Outcome
from maid_torch.outer.objective import Objective
from maid_torch.outer.progress import Finished, Status
from maid_torch.outer.run import Best, OutOfTime, settled, solved_well, watched
from maid_torch.outer.settings import Settings
from maid_torch.outer.state import State, step
from maid_torch.runtime.files import plain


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
            they pay. The number of samples or more means none.

    Attributes:
        history: A record for each call of :meth:`step`, until the optimizer is done.
        budget: As above. Raising it lets a run that has spent its budget go on.
        reason: Why a run ended at the precision limit, and what to do about it.

    Example:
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

    def minimize(
        self,
        problem: Any,
        *,
        seconds: float | None = None,
        progress: bool | Literal["auto"] = "auto",
        monitor: Callable[[LowerSolution], Any] | None = None,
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
        """
        if not hasattr(problem, "solve_steadily"):
            raise TypeError(f"`minimize` takes a BilevelProblem, not a {type(problem).__name__}.")
        if seconds is not None and not seconds > 0:
            raise ValueError(f"`seconds` must be positive, not {seconds}.")
        if progress not in (True, False, "auto"):
            raise ValueError(f"`progress` must be True, False or 'auto', not {progress!r}.")
        self._forget_unfinished_step()
        best, ranks = Best(), problem.samples.ranks
        tensors = [tensor for group in self.param_groups for tensor in group["params"]]

        def state() -> list[Any]:
            values = [tensor.detach().clone() for tensor in tensors]
            return [values, self._state, self._course, len(self.history), problem.state_dict()]

        def judge(solution: LowerSolution) -> None:
            assert monitor is not None
            score = best.number(monitor(solution))
            best.offer(
                ranks.sum(torch.tensor(score, dtype=torch.float64, device="cpu")).item(),
                len(self.history),
                state,
            )

        def text() -> str:
            return "".join(f"step {r['step']}, loss {r['loss']:.5g}" for r in self.history[-1:])

        self.reason, begun, ending = self.reason if self.done else None, len(self.history), None
        try:
            with watched(seconds, ranks.rank == 0 and progress, self.work, self.budget, text):
                if monitor and not self.done:
                    judge(solved_well(problem))
                for record in self.steps(problem):
                    if monitor and record["step_size"]:
                        judge(solved_well(problem))
                    if not self.done and (ending := self._ending(begun, best if monitor else None)):
                        break
        except OutOfTime:
            ending = Finished(Status.TIME_LIMIT, f"The {seconds:g} seconds are over.")
        finally:
            if best.state and any(record["step_size"] for record in self.history[best.step :]):
                values, self._state, self._course, count, start = best.state
                for tensor, value in zip(tensors, values, strict=True):
                    tensor.data.copy_(value)
                problem.load_state_dict(start | {"work": problem.work})
                if self.done:
                    ending = Finished(Status.NO_IMPROVEMENT, best.reason())
                del self.history[count:]
                self._status, self._spent_budget = Status.RUNNING, None
        if ending is None:
            return self.status
        self.reason = ending.reason
        return ending.status

    def _ending(self, begun: int, best: Best | None) -> Finished | None:
        if best and best.is_stale(len(self.history)):
            return Finished(Status.NO_IMPROVEMENT, best.reason())
        first = self._course.first[0] if self._course.first else self.history[0]["loss"]
        reason = settled(first, self.history[begun:])
        return None if reason is None else Finished(Status.SETTLED, reason)

    def _advance(self, objective: Objective, state: State) -> tuple[Outcome, State]:
        return step(objective, self._settings, state)
