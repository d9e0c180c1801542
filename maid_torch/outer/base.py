"""What MAID and its baselines share: the closure, the budget, the history and the saved state."""

import copy
import inspect
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from maid_torch.lower import LowerSolution
from maid_torch.outer.line_search import Step
from maid_torch.outer.objective import Objective
from maid_torch.outer.parameters import Parameters, limits
from maid_torch.outer.state import ANY_ACCURACY, Finished, State, Status, StepRecord, step_record
from maid_torch.runtime.work import BudgetSpent, Meter

_STATE_VERSION = 1
_GROUP_KEYS = {"params", "param_names", "name", "bounds", "differentiable"}

# The base class wraps these to hide them from torch.compile, whose import takes seconds.
_add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)
_state_dict = inspect.unwrap(torch.optim.Optimizer.state_dict)
_load_state_dict = inspect.unwrap(torch.optim.Optimizer.load_state_dict)


class Stepper(Protocol):
    """One step of a method. ``step`` raises :class:`Finished` if there is none to take."""

    @property
    def delta(self) -> float: ...

    @property
    def gradient_norm(self) -> float: ...

    def step(self) -> Step: ...


class InexactOptimizer(torch.optim.Optimizer):
    """An optimizer whose closure solves the lower level to the accuracy ``eps``."""

    def __init__(
        self,
        params: ParamsT,
        budget: float | None,
        eps: float | None,
        delta: float | None,
        step_size: float | None,
    ) -> None:
        for name, value in (("eps", eps), ("delta", delta), ("step_size", step_size)):
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"`{name}` must be positive and finite, not {value}.")
        if budget is not None and not budget > 0:
            raise ValueError(f"`budget` must be positive, not {budget}.")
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

    def _method(self, objective: Objective) -> Stepper:
        """Return what takes one step from ``objective.current``."""
        raise NotImplementedError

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
                method = self._method(objective)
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
        self, objective: Objective, method: Stepper | None, step: Step | None, seconds: float
    ) -> None:
        last = self.history[-1] if self.history else None
        number, seconds = len(self.history) + 1, seconds + (last["seconds"] if last else 0.0)
        if method is None:  # The budget ran out in the first solve, so the last bounds still stand.
            record = step_record(number, self._work, seconds, None)
            for key in ("loss", "loss_lower", "loss_upper", "eps") if last else ():
                record[key] = self.history[-1][key]
        else:
            solution = (step.point if step else objective.current).solution
            record = step_record(number, self._work, seconds, solution, step.size if step else 0.0)
            record["delta"], record["grad_norm"] = method.delta, method.gradient_norm
            record["decrease"] = step.decrease if step else 0.0
        self.history.append(record)

    def _forget_unfinished_step(self) -> None:
        """Repeat the step that the budget cut short, as if it had always been larger."""
        self.history.pop()
        self._rewind_work()
        self._status, self._spent_budget = Status.RUNNING, None

    def _rewind_work(self) -> None:
        self._work = self.history[-1]["work"] if self.history else 0.0

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which may have ``bounds=(low, high)``. A converged run then goes on."""
        _add_param_group(self, param_group)
        try:
            for tensor in param_group["params"]:
                limits(tensor, param_group["bounds"])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        if self._status is not Status.BUDGET_SPENT:
            self._status = Status.RUNNING
        if ignored := sorted(param_group.keys() - _GROUP_KEYS):
            warnings.warn(
                f"The optimizer ignores {ignored}: a group takes only `bounds`.", stacklevel=2
            )

    def state_dict(self) -> dict[str, Any]:
        """Return all that an exact resume needs, in types that ``weights_only=True`` loads.

        It stands beside the per-parameter ``state``, which loading would cast to each parameter's
        type. The constructor's arguments are not part of it.
        """
        return _state_dict(self) | {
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
                f"This release reads optimizer states of format {_STATE_VERSION}, "
                f"not {saved.get('version')}."
            )
        state = State.restored(saved["state"])
        _load_state_dict(self, state_dict)
        self._state = state
        self._status = Status(saved["status"])
        self._spent_budget = saved["spent_budget"]
        self.history = copy.deepcopy(saved["history"])
        self._rewind_work()

    def __getstate__(self) -> dict[str, Any]:
        """Let copies and pickles keep our own attributes, which the base class would drop."""
        inherited = ("_optimizer_", "_zero_grad_")
        return {name: value for name, value in vars(self).items() if not name.startswith(inherited)}
