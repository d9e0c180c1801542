"""MAID as a ``torch.optim.Optimizer``."""

import copy
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from maid_torch.line_search import Step
from maid_torch.methods import Method
from maid_torch.objective import Objective
from maid_torch.parameters import Parameters, limits
from maid_torch.solution import LowerSolution
from maid_torch.state import ANY_ACCURACY, Finished, Settings, State, Status, StepRecord
from maid_torch.work import BudgetSpent, Meter

_STATE_VERSION = 1
_GROUP_KEYS = {"params", "param_names", "name", "bounds", "differentiable"}


class MAIDOptimizer(torch.optim.Optimizer):
    """The Method of Adaptive Inexact Descent: every step provably lowers the exact loss.

    Args:
        params: The hyperparameters, or groups of them. A group may have ``bounds=(low, high)``.
        direction: ``"lbfgs"``, the default method, or ``"gradient"``, the paper's.
        budget: The work that may not be exceeded.
        tolerance: The run has converged once ‖z‖ + ω is this small against the loss's scale.
        eps: The first lower-level accuracy ε₀. By default it is derived from the problem.
        delta: The first adjoint accuracy δ₀. By default ``eps``, if that is given.
        step_size: The first step size α₀. By default the largest move is ``max_move``.
        descent_margin: η. Algorithm 2 asks that ω ≤ (1 − η)‖z‖.
        sufficient_decrease: λ, below η. The loss must fall by this part of the prediction.
        step_shrink: ρ̲, the factor on the step size after a rejected trial.
        step_growth: ρ̅, the factor on it after an accepted step along the gradient.
        accuracy_shrink: ν̲, the factor on ε and δ when they prove too large.
        accuracy_growth: ν̅, the factor on them after an accepted step.
        max_backtracks: max_BT, the number of trials in Algorithm 1's first search.
        memory: The number of L-BFGS pairs.
        max_move: The most that the default method moves any coordinate in a step.

    Attributes:
        history: A record for each call of :meth:`step`, until the optimizer is done.
        budget: As above. Raising it lets a run that has spent its budget go on.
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
        memory: int = 30,
        max_move: float = 1.0,
    ) -> None:
        for name, value in (("eps", eps), ("delta", delta), ("step_size", step_size)):
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"`{name}` must be positive and finite, not {value}.")
        if budget is not None and not budget > 0:
            raise ValueError(f"`budget` must be positive, not {budget}.")
        self._settings = Settings(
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
        )
        self.budget = budget
        self.history: list[StepRecord] = []
        self._state = State(eps, delta or eps, step_size)
        self._status = Status.RUNNING
        self._spent_budget: float | None = None
        self._work = 0.0
        self._asked: float | None = None
        super().__init__(params, {"bounds": None})

    @property
    def eps(self) -> float:
        """The accuracy to which the closure should solve the lower level."""
        return (self._state.eps or ANY_ACCURACY) if self._asked is None else self._asked

    @property
    def status(self) -> Status:
        """``"running"``, ``"converged"``, ``"budget spent"`` or ``"precision limit"``."""
        if self._spent_budget is not None and (self.budget or math.inf) > self._spent_budget:
            return Status.RUNNING
        return self._status

    @property
    def done(self) -> bool:
        """Whether no further step can be taken."""
        return self.status is not Status.RUNNING

    @property
    def work(self) -> float:
        """The gradients and second-derivative products so far, in passes over all samples."""
        return self._work

    def step(self, closure: Callable[[], LowerSolution]) -> Tensor:  # type: ignore[override]
        """Take one step, and return the loss at the parameters that it leaves.

        Args:
            closure: Returns ``problem.solve(optimizer.eps)``, or ``problem.certify(x)``. It is
                called several times. If it raises, the step leaves no trace but its work.
        """
        if not callable(closure):
            raise TypeError("`step` needs a closure that returns problem.solve(optimizer.eps).")
        if not self.done:
            if self._status is Status.BUDGET_SPENT:
                self._forget_unfinished_step()
            self._step(closure)
        return torch.tensor(self.history[-1]["loss"], dtype=torch.float64, device="cpu")

    def _step(self, closure: Callable[[], LowerSolution]) -> None:
        started = time.perf_counter()
        parameters = Parameters(self.param_groups)
        theta = parameters.read()
        parameters.check(theta)
        state = self._state.continued(parameters.layout)
        objective = Objective(lambda eps: self._solve(closure, eps), parameters, state)
        meter = Meter(self.budget, self._work)
        method = step = None
        try:
            with meter.running():
                objective.begin(theta, self.eps)
                method = Method(objective, self._settings)
                step = method.step()
        except Finished as finished:
            self._status = finished.status
        except BudgetSpent:
            self._status, self._spent_budget = Status.BUDGET_SPENT, self.budget
        finally:
            self._work = meter.spent
            objective.end(theta, None if step is None else step.point)
        if step is not None:
            self._state = state
        self._record(objective, method, step, time.perf_counter() - started)

    def _solve(self, closure: Callable[[], LowerSolution], eps: float) -> LowerSolution:
        self._asked = eps
        try:
            solution = closure()
        finally:
            self._asked = None
        if not isinstance(solution, LowerSolution):
            raise TypeError(
                "The closure must return problem.solve(optimizer.eps) or problem.certify(x), "
                f"not {type(solution).__name__}."
            )
        return solution

    def _record(
        self, objective: Objective, method: Method | None, step: Step | None, seconds: float
    ) -> None:
        last = self.history[-1] if self.history else None
        if step is not None or method is not None:
            s = (step.point if step else objective.current).solution
            loss, low, high, eps = s.loss, s.loss_lower, s.loss_upper, s.eps
        elif last is not None:  # The budget ran out in the first solve.
            loss, low, high, eps = last["loss"], last["loss_lower"], last["loss_upper"], last["eps"]
        else:
            loss, low, high, eps = math.nan, -math.inf, math.inf, math.inf
        self.history.append(
            StepRecord(
                step=len(self.history) + 1,
                work=self._work,
                seconds=seconds + (last["seconds"] if last else 0.0),
                loss=loss,
                loss_lower=low,
                loss_upper=high,
                eps=eps,
                delta=method.delta if method else math.nan,
                step_size=step.size if step else 0.0,
                grad_norm=method.gradient_norm if method else math.nan,
                decrease=step.decrease if step else 0.0,
            )
        )

    def _forget_unfinished_step(self) -> None:
        """Repeat the step that the budget cut short, as if it had always been larger."""
        self.history.pop()
        self._rewind_work()
        self._status, self._spent_budget = Status.RUNNING, None

    def _rewind_work(self) -> None:
        self._work = self.history[-1]["work"] if self.history else 0.0

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which may have ``bounds=(low, high)``."""
        super().add_param_group(param_group)
        try:
            for tensor in param_group["params"]:
                limits(tensor, param_group["bounds"])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        if ignored := sorted(param_group.keys() - _GROUP_KEYS):
            warnings.warn(
                f"MAIDOptimizer ignores {ignored}: a group takes only `bounds`.", stacklevel=2
            )

    def state_dict(self) -> dict[str, Any]:
        """Return all that an exact resume needs, in types that ``weights_only=True`` loads.

        It stands beside the per-parameter ``state``, which loading would cast to each parameter's
        type. The constructor's arguments are not part of it.
        """
        return super().state_dict() | {
            "maid": {
                "version": _STATE_VERSION,
                "state": dict(vars(self._state)),
                "status": self._status.value,
                "spent_budget": self._spent_budget,
                "history": copy.deepcopy(self.history),
            }
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore what :meth:`state_dict` returned."""
        saved = state_dict.get("maid", {})
        if saved.get("version") != _STATE_VERSION:
            raise ValueError(
                f"This release reads MAIDOptimizer states of format {_STATE_VERSION}, "
                f"not {saved.get('version')}."
            )
        state = State.restored(saved["state"])
        super().load_state_dict(state_dict)
        self._state = state
        self._status = Status(saved["status"])
        self._spent_budget = saved["spent_budget"]
        self.history = copy.deepcopy(saved["history"])
        self._rewind_work()

    def __getstate__(self) -> dict[str, Any]:
        own = ("budget", "history", "_settings", "_state", "_status", "_spent_budget", "_work")
        return (
            super().__getstate__() | {name: getattr(self, name) for name in own} | {"_asked": None}
        )
