"""What MAID and its baselines share: the closure, the budget, the history and the saved state."""

import inspect
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from maid_torch.lower import CurvatureError, LowerSolution
from maid_torch.outer.line_search import Step
from maid_torch.outer.objective import Objective
from maid_torch.outer.parameters import Parameters, limits
from maid_torch.outer.state import ANY_ACCURACY, Finished, State, Status, StepRecord, step_record
from maid_torch.outer.stopping import blocked, check_reach
from maid_torch.runtime.files import check_version, plain
from maid_torch.runtime.work import BudgetSpent, Meter

_STATE_VERSION = 2
_GROUP_KEYS = {"params", "param_names", "name", "bounds", "differentiable"}

# The base class wraps these to hide them from torch.compile, whose import takes seconds.
_add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)
_state_dict = inspect.unwrap(torch.optim.Optimizer.state_dict)
_load_state_dict = inspect.unwrap(torch.optim.Optimizer.load_state_dict)


class Stepper(Protocol):
    """One step of a method. ``step`` raises :class:`Finished` if there is none to take."""

    @property
    def delta(self) -> float: ...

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
        budget, eps, delta, step_size = (
            None if value is None else float(value) for value in (budget, eps, delta, step_size)
        )
        self.budget = budget
        self.reason: str | None = None
        self.history: list[StepRecord] = []
        self._state = State(eps, delta or eps, step_size)
        self._status = Status.RUNNING
        self._spent_budget: float | None = None
        self._work = 0.0
        self._asked: float | None = None
        self._stepper: Stepper | None = None  # only within a step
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
            with torch.inference_mode(False):
                self._step(closure)
            if self.done and not any(record["step_size"] for record in self.history):
                warnings.warn(self._idle_run(), stacklevel=3)
        return torch.tensor(self.history[-1]["loss"], dtype=torch.float64, device="cpu")

    def _idle_run(self) -> str:
        reasons = {
            Status.CONVERGED: "The parameters were at a stationary point already.",
            Status.BUDGET_SPENT: "Raise `budget`.",
        }
        reason = reasons.get(self._status, self.reason)
        return f"The run ended without a step ({self._status}). {reason}"

    def _method(self, objective: Objective) -> Stepper:
        """Return what takes one step from ``objective.current``."""
        raise NotImplementedError

    def _step(self, closure: Callable[[], LowerSolution]) -> None:
        started = time.perf_counter()
        parameters = Parameters(self.param_groups)
        parameters.check(parameters.read())
        state = self._state.continued(parameters.layout)
        meter = Meter(self.budget, self._work)
        objective = Objective(lambda eps: self._solve(closure, eps), parameters, state, meter)
        step = None
        try:
            try:
                with meter.running():
                    step = self._search(objective)
            except (Finished, BudgetSpent) as ending:
                self._finish(objective, ending)
        finally:
            self._work = meter.spent
            objective.end(None if step is None else step.point)
            method, self._stepper = self._stepper, None
        if step is not None:
            self._state = state
        self._record(objective, method, step, time.perf_counter() - started)

    def _search(self, objective: Objective) -> Step:
        state, start = objective.state, None
        while True:
            try:
                objective.begin(self.eps, start)
                self._stepper = self._method(objective)
                return self._stepper.step()
            except Finished as ending:
                if ending.status is Status.CONVERGED:
                    check_reach(objective)
                raise
            except CurvatureError as error:
                if self._state.wary and objective.begun:  # This point was searched: it is the edge.
                    raise blocked(error.fault) from error
                if start is not None or state.previous is None:
                    raise
            # The last step went where the lower level is too flat, and its solve did not notice.
            # Its proof is void, so it is taken again, with care.
            start, state.previous, state.wary = state.previous[0], None, True
            objective.retreat(start)

    def _finish(self, objective: Objective, ending: Finished | BudgetSpent) -> None:
        if isinstance(ending, BudgetSpent):
            ending = Finished(Status.BUDGET_SPENT)
        if objective.begun:
            objective.parameters.write(objective.current.theta)
            objective.current.solution.check()
        self._status, self.reason = ending.status, ending.reason
        self._spent_budget = self.budget if ending.status is Status.BUDGET_SPENT else None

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
            for key in ("loss", "loss_lower", "loss_upper", "eps", "proved") if last else ():
                record[key] = self.history[-1][key]
        else:
            solution = (step.point if step else objective.current).solution
            record = step_record(number, self._work, seconds, solution, step.size if step else 0.0)
            record["delta"], record["grad_norm"] = method.delta, objective.gradient_norm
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
            self._status, self.reason = Status.RUNNING, None
        if ignored := sorted(param_group.keys() - _GROUP_KEYS):
            warnings.warn(
                f"The optimizer ignores {ignored}: a group takes only `bounds`.", stacklevel=2
            )

    def state_dict(self) -> dict[str, Any]:
        """Return all that an exact resume needs, in types that ``weights_only=True`` loads.

        It stands beside the per-parameter ``state``, which loading would cast to each parameter's
        type. The constructor's arguments are not part of it.
        """
        ours = {
            "version": _STATE_VERSION,
            "state": self._state.saved(),
            "status": self._status.value,
            "reason": self.reason,
            "spent_budget": self._spent_budget,
            "history": self.history,
        }
        state: dict[str, Any] = plain(_state_dict(self) | {"maid": ours})
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore what :meth:`state_dict` returned."""
        saved = state_dict.get("maid", {})
        check_version("optimizer", saved.get("version"), _STATE_VERSION)
        state = State.restored(saved["state"])
        _load_state_dict(self, state_dict)
        self._state = state
        self._status = Status(saved["status"])
        self.reason = saved.get("reason")
        self._spent_budget = saved["spent_budget"]
        self.history = [
            record | {"proved": record.get("proved", True)} for record in saved["history"]
        ]
        self._rewind_work()

    def __getstate__(self) -> dict[str, Any]:
        """Let copies and pickles keep our own attributes, which the base class would drop."""
        inherited = ("_optimizer_", "_zero_grad_")
        return {name: value for name, value in vars(self).items() if not name.startswith(inherited)}
