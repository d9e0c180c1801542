"""What MAID and its baselines share: the closure, the budget, the history and the saved state."""

import inspect
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from maid_torch.lower import ANY_ACCURACY, CurvatureError, LowerSolution, unwrap
from maid_torch.outer import serialization
from maid_torch.outer.history import Course, StepRecord, step_record
from maid_torch.outer.line_search import Outcome, Step
from maid_torch.outer.objective import Objective
from maid_torch.outer.parameters import Parameters, limits
from maid_torch.outer.progress import Accuracy, Finished, Progress, Status
from maid_torch.outer.state import State
from maid_torch.outer.stopping import all_zero, blocked, check_reach
from maid_torch.runtime.files import plain
from maid_torch.runtime.migrations import migrated, version
from maid_torch.runtime.prepared import steady
from maid_torch.runtime.work import BudgetSpent, Meter

_GROUP_KEYS = {"params", "param_names", "name", "bounds", "differentiable"}

# The base class wraps these to hide them from torch.compile, whose import takes seconds.
_add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)
_state_dict = inspect.unwrap(torch.optim.Optimizer.state_dict)
_load_state_dict = inspect.unwrap(torch.optim.Optimizer.load_state_dict)


class Solvable(Protocol):
    def solve_steadily(self, eps: float) -> LowerSolution: ...

    def undisturbed(self) -> AbstractContextManager[None]: ...


@dataclass(frozen=True)
class OwnClosure:
    """The driver's closure. Unlike a user's, it is known to change nothing.

    ``preview`` is given the work so far several times in a round.
    """

    optimizer: "InexactOptimizer"
    problem: Solvable
    preview: Callable[[float], None] | None = None

    def __call__(self) -> LowerSolution:
        return self.problem.solve_steadily(self.optimizer.eps)


class InexactOptimizer(torch.optim.Optimizer):
    """An optimizer whose closure solves the lower level to the accuracy ``eps``."""

    takes_stream = False  # whether its method has minibatches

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
        self._course = Course()
        self._state = State(Progress(Accuracy(eps or 0.0, delta or eps or 0.0), step_size))
        self._status = Status.RUNNING
        self._spent_budget: float | None = None
        self._work = 0.0
        self._asked: float | None = None
        self._open: tuple[Objective, State] | None = None  # the step that is being taken
        super().__init__(params, {"bounds": None})

    @property
    def eps(self) -> float:
        """The accuracy to which the closure should solve the lower level."""
        if self._asked is not None:
            return self._asked
        return self._state.progress.accuracy.eps or ANY_ACCURACY

    @property
    def status(self) -> Status:
        """``"running"``, ``"converged"``, ``"budget spent"`` or ``"precision limit"``.

        With a stream, a run whose rounds no longer pay is ``"settled"``.
        """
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

    @property
    def kept_work(self) -> float:
        """The work that a resumed run need not repeat. This is for the runner, and internal."""
        if self._state.pause:
            return self._state.pause.work
        return max((record["work"] for record in self.history if record["step_size"]), default=0.0)

    @property
    def course(self) -> Course:
        """What happened between the history's records. This is for the runner, and internal."""
        return self._course

    def step(self, closure: Callable[[], LowerSolution]) -> Tensor:  # type: ignore[override]
        """Take one step, and return the loss at the parameters that it leaves.

        Args:
            closure: Returns ``problem.solve(optimizer.eps)``, or ``problem.certify(x)``. It is
                called several times. If it raises, the parameters stay as they were, and the
                next call repeats the step, or takes up a round where it stopped.
        """
        if not callable(closure):
            raise TypeError("`step` needs a closure that returns problem.solve(optimizer.eps).")
        if not self.done:
            self.forget_unfinished_step()
            with torch.inference_mode(False):
                self._step(closure)
            if not isinstance(closure, OwnClosure):  # The driver's callers report for themselves.
                self._warn_if_idle(stacklevel=4)
        return torch.tensor(self.history[-1]["loss"], dtype=torch.float64, device="cpu")

    def _warn_if_idle(self, stacklevel: int) -> None:
        if self.done and not any(record["step_size"] for record in self.history):
            reasons = {
                Status.CONVERGED: "The parameters were at a stationary point already.",
                Status.BUDGET_SPENT: "Raise `budget`.",
            }
            reason = reasons.get(self._status, self.reason)
            message = f"The run ended without a step ({self._status}). {reason}"
            warnings.warn(message, stacklevel=stacklevel)

    def _advance(self, objective: Objective, state: State) -> tuple[Outcome, State]:
        """Take one step from ``objective.current``, or say why there is none."""
        raise NotImplementedError

    def _step(self, closure: Callable[[], LowerSolution]) -> None:
        """Run a step as a transaction. Only an accepted one changes θ and the state."""
        started = time.perf_counter()
        parameters = Parameters(self.param_groups)
        parameters.check(parameters.read())
        state, meter = self._state.fitted(parameters), Meter(self.budget, self._work)
        solve, ours = partial(self._solve, closure), isinstance(closure, OwnClosure)
        preview = closure.preview if isinstance(closure, OwnClosure) else None
        objective = Objective(solve, parameters, state.calibration, meter, ours, preview)
        step, first, self._open = None, state.layout != self._state.layout, (objective, state)
        try:
            try:
                with meter.running(), steady():
                    outcome, after = self._search(objective, state)
                objective.bookmark = None
            except BudgetSpent:
                outcome = Finished(Status.BUDGET_SPENT)
            if isinstance(outcome, Step):
                after = replace(after, calibration=objective.calibration)
                step, self._state = outcome, after.unpaused()
            else:
                self._finish(objective, outcome)
        finally:
            self._work, self._open = meter.spent, None
            objective.end(step.point if step else None)
            if objective.bookmark:
                self._state = state.paused(objective.bookmark)
            if objective.retreated:
                self._withdraw()
        self._record(objective, step, time.perf_counter() - started)
        if first:
            self._warn_of_unreached(objective)

    def _search(self, objective: Objective, state: State) -> tuple[Outcome, State]:
        try:
            if state.pause:
                objective.resume(state.pause)
            else:
                objective.begin(self.eps)
            if objective.current.level.spec.stream and not self.takes_stream:
                raise ValueError(
                    "This method has no minibatches, so it would ignore `stream` and fit `data`. "
                    "Use MAIDOptimizer with its default `direction`, or leave `stream` out."
                )
            outcome, state = self._advance(objective, state)
        except CurvatureError as error:
            if self._state.calibration.low_curvature and objective.begun:
                return blocked(error.fault), state  # This point was searched, so it is the edge.
            if state.progress.previous is None:
                raise
        else:
            if outcome == Finished(Status.CONVERGED):
                check_reach(objective)
                if not any(record["step_size"] for record in self.history):
                    outcome = all_zero(objective) or outcome
            return outcome, state
        # The last step went where the lower level is too flat, and its solve did not notice.
        # Its proof is void, so it is taken again, with care.
        objective.retreat(state.progress.previous[0], state.calibration)
        progress = replace(state.progress, previous=None)
        return self._search(objective, replace(state, progress=progress).unpaused())

    def _withdraw(self) -> None:
        """Take back the proof of the last step, whose interval rested on a `mu` that is false."""
        if steps := [record for record in self.history if record["step_size"]]:
            steps[-1].update({"proved": False, "decrease": 0.0})

    def _warn_of_unreached(self, objective: Objective) -> None:
        if math.isfinite(objective.gradient_norm) and (
            names := objective.parameters.unreached_names()
        ):
            warnings.warn(
                f"No graph leads from the loss to {', '.join(names)}, which will stay as it is. "
                "Use it inside `lower`, `upper` or `penalty`, or leave it out of the optimizer.",
                stacklevel=5,
            )

    def _finish(self, objective: Objective, ending: Finished) -> None:
        if objective.begun:
            objective.parameters.write(objective.current.theta)
            objective.current.level.check(objective.current.solution)
        self._status, self.reason = ending
        if ending.status is not Status.BUDGET_SPENT:
            self._state = self._state.unpaused()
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

    def _record(self, objective: Objective, step: Step | None, seconds: float) -> None:
        last = self.history[-1] if self.history else None
        number, seconds = len(self.history) + 1, seconds + (last["seconds"] if last else 0.0)
        if not objective.begun:  # The budget ran out in the first solve: the last bounds stand.
            record = step_record(number, self._work, seconds, None)
            for key in ("loss", "loss_lower", "loss_upper", "eps", "proved") if last else ():
                record[key] = self.history[-1][key]
        else:
            solution = (step.point if step else objective.current).solution
            record = step_record(number, self._work, seconds, solution, step.size if step else 0.0)
            record["delta"], record["grad_norm"] = objective.delta, objective.gradient_norm
            record["decrease"], record["omega"] = step.decrease if step else 0.0, objective.omega
        restarted = last and not last["step_size"] and not last["proved"]
        if objective.retreated or restarted:  # Against the step before, the loss may have risen.
            record.update({"proved": False, "decrease": 0.0})
        self.history.append(record)
        if step:
            self._course = self._course.after(number, objective.current.solution, step.minibatches)

    def forget_unfinished_step(self) -> None:
        """Take up a step that the budget cut short, if that has been raised since."""
        if self._status is Status.BUDGET_SPENT and not self.done:
            self.history.pop()
            self._status, self._spent_budget = Status.RUNNING, None
            self._rewind_work()

    def restart(self, solution: LowerSolution) -> None:
        """Go on after the loss has changed, from the last accepted step.

        ``solution`` gives the new loss. This is for the runner, and internal.
        """
        self.history = [record for record in self.history if record["step_size"]]
        self._state = self._state.unpaused()
        self._status, self.reason, self._spent_budget = Status.RUNNING, None, None
        self._rewind_work()
        if self.history:
            number, seconds = len(self.history) + 1, self.history[-1]["seconds"]
            self.history.append(step_record(number, self._work, seconds, unwrap(solution)[1]))
            self.history[-1]["proved"] = False

    @contextmanager
    def as_if_stopped(self) -> Iterator[None]:
        """Let a callback in the middle of a round save the state from which that would go on.

        This is for the runner, and internal.
        """
        assert self._open is not None
        (objective, state), before = self._open, self._state
        with objective.as_if_stopped() as bookmark:
            self._state = state.paused(bookmark)
            try:
                yield
            finally:
                self._state = before

    def restore_point(self) -> Callable[[], None]:
        """Return a function that takes back all later steps, though not their work."""
        tensors = [tensor for group in self.param_groups for tensor in group["params"]]
        values = [tensor.detach().clone() for tensor in tensors]
        state, course, count = self._state, self._course, len(self.history)

        def restore() -> None:
            for tensor, value in zip(tensors, values, strict=True):
                tensor.data.copy_(value)
            self._state, self._course = state, course
            self._status, self._spent_budget = Status.RUNNING, None
            del self.history[count:]

        return restore

    def _rewind_work(self) -> None:
        pause, last = self._state.pause, self.history[-1]["work"] if self.history else 0.0
        self._work = pause.work if pause and self._status is Status.RUNNING else last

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

        def add_ours(_: torch.optim.Optimizer, state: dict[str, Any]) -> Any:
            ours = {
                "version": version("optimizer"),
                "state": serialization.saved(self._state),
                "status": self._status.value,
                "reason": self.reason,
                "spent_budget": self._spent_budget,
                "history": self.history,
                "course": tuple(self._course),
            }
            return plain(state | {"maid": ours})

        # As the first hook, so that the user's see all of the state.
        with self.register_state_dict_post_hook(add_ours, prepend=True):
            state: dict[str, Any] = _state_dict(self)
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore what :meth:`state_dict` returned."""
        saved: dict[str, Any] = {}

        def read(_: torch.optim.Optimizer, given: dict[str, Any]) -> None:
            saved.update(migrated("optimizer", given.get("maid", {})))
            saved["state"] = serialization.loaded(saved["state"])

        def restore(_: torch.optim.Optimizer) -> None:
            self._state, self._course = saved["state"], Course(*saved["course"])
            self._status = Status(saved["status"])
            self.reason = saved["reason"]
            self._spent_budget = saved["spent_budget"]
            self.history = [record.copy() for record in saved["history"]]
            self._rewind_work()

        # Ours run after the user's pre-hooks, and before their post-hooks.
        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            _load_state_dict(self, state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """Let copies and pickles keep our own attributes, which the base class would drop."""
        inherited = ("_optimizer_", "_zero_grad_")
        return {name: value for name, value in vars(self).items() if not name.startswith(inherited)}
