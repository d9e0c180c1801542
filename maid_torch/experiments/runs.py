"""Running one method from the common start, within the budget, and going on after a kill."""

import io
import json
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from maid_torch.experiments.evaluator import Evaluator
from maid_torch.experiments.methods import Method, Params
from maid_torch.imaging.model_file import save_model
from maid_torch.outer.parameters import Parameters
from maid_torch.outer.progress import Status
from maid_torch.runtime.files import plain, write_atomically
from maid_torch.runtime.work import BudgetSpent, Meter
from maid_torch.training.lock import locked

RESULT, PROGRESS = "result.json", "progress.pt"

Result = dict[str, Any]
"""A finished run: its ``row`` of the table, its ``history`` and ``curve``, and its ``phases``."""

_REPORTED = "eps", "step_size", "loss", "loss_lower", "loss_upper"  # by a step, if it likes
_FREE_STEPS = 100  # So many in a row without work would never reach the budget.
_CURVE_SPACING = 1.1  # of the work, between points that each need a solve
_SAVING_SHARE, _SAVING_SECONDS = 0.05, 1.0  # Saves may take this part of a run's time, and this.


@dataclass
class _Course:
    """What a run has done, up to its last step."""

    curve: list[tuple[float, float]]  # work and exact loss
    history: list[dict[str, float]] = field(default_factory=list)
    seconds: float = 0.0
    restarts: int = 0  # how often the method lost its own state


@dataclass(frozen=True)
class Run:
    """One method on the evaluator's task, with a folder of its own."""

    name: str
    method: Method
    evaluator: Evaluator
    folder: Path
    budget: float
    seed: int
    max_steps: int | None = None

    def finish(self, described: Mapping[str, Any]) -> None:
        """Take all steps that are left, and write the result, whose row begins as ``described``."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with locked(self.folder):
            task, meter = self.evaluator.task, Meter(self.budget)
            self.evaluator.reset()
            course = _Course([(0.0, self.evaluator.loss())])
            torch.manual_seed(self.seed)
            status = self._steps(course, meter)
            if course.history and (work := course.history[-1]["work"]) > course.curve[-1][0]:
                course.curve.append((work, self.evaluator.loss()))
            final = self.evaluator.final()
            save_model(task.model, self.folder / "model.pt")
            figures = task.report(self.folder)[0] if task.report and not final.fault else {}
            row = {
                **described,
                "work": meter.spent,
                "seconds": course.seconds,
                "loss": final.loss,
                "loss_lower": final.loss_lower,
                "loss_upper": final.loss_upper,
                "steps": len(course.history),
                "status": status,
                "restarts": course.restarts,
                "psnr": figures.get("psnr_restored"),
            }
            known = {"optimal_loss": task.optimal_loss, "phases": meter.seconds}
            result = {"row": row, "history": course.history, "curve": course.curve} | known
            write_atomically(self.folder / RESULT, json.dumps(result, default=float))
            (self.folder / PROGRESS).unlink(missing_ok=True)

    def _steps(self, course: _Course, meter: Meter) -> str:
        """Step until the run ends, and say why. The parameters are then those of a whole step."""
        params = Params(self.evaluator.task.parameter_groups())
        saved = self._restored(course, meter, params)
        last, saving, free = Parameters(params.groups).read(), 0.0, 0
        try:
            with meter.running():
                steps = self._begun(params, saved, meter)
            while len(course.history) != self.max_steps:
                before, started = meter.spent, time.perf_counter()
                try:
                    with meter.running():
                        reported = next(steps)
                finally:
                    course.seconds += time.perf_counter() - started
                parameters = Parameters(params.groups)
                if not (theta := parameters.project(parameters.read())).isfinite().all():
                    return "diverged"
                parameters.write(last := theta)
                if (free := (free + 1) * (meter.spent == before)) == _FREE_STEPS:
                    raise self._spends_nothing(f"in {free} steps in a row")
                self._note(course, meter.spent, reported)
                if saving <= _SAVING_SECONDS + _SAVING_SHARE * course.seconds:
                    saving += self._save(course, meter, params, steps)
            return "step limit"
        except StopIteration as end:
            if not meter.spent and end.value != Status.BUDGET_SPENT:
                raise self._spends_nothing("before it ended") from None
            return end.value if isinstance(end.value, str) else "ended"
        except BudgetSpent:
            return str(Status.BUDGET_SPENT)
        except FloatingPointError:
            if not course.history:
                raise
            return "diverged"
        finally:
            Parameters(params.groups).write(last)

    def _begun(
        self, params: Params, saved: Mapping[str, Any] | None, meter: Meter
    ) -> Iterator[Any]:
        problem = self.evaluator.task.problem
        steps: Any = self.method(problem, params)
        if not hasattr(steps, "__next__"):
            raise ValueError(
                f"The method {self.name} must return an iterator, as a function with `yield` does, "
                f"and not {type(steps).__name__}."
            )
        if saved and saved["method"] is not None:  # What it did to get ready was paid for before.
            steps.load_state_dict(saved["method"])
            self._rewind(saved, meter)
        iterator: Iterator[Any] = steps
        return iterator

    def _note(self, course: _Course, work: float, reported: Any) -> None:
        given = reported if isinstance(reported, Mapping) else {}
        numbers = {key: float(given[key]) for key in _REPORTED if key in given}
        course.history.append({"work": work} | numbers)
        if self.evaluator.task.exact_loss or work >= _CURVE_SPACING * course.curve[-1][0]:
            course.curve.append((work, self.evaluator.loss()))

    def _spends_nothing(self, when: str) -> ValueError:
        return ValueError(
            f"The method {self.name} spent no work {when}, so no budget can bound it. Let it get "
            "its losses and gradients from `problem.solve` and `problem.hypergradient`."
        )

    def _save(self, course: _Course, meter: Meter, params: Params, steps: Any) -> float:
        """Write all that is needed to go on from this step, and return the seconds that it took."""
        started, buffer = time.perf_counter(), io.BytesIO()
        state = {
            "course": vars(course),
            "work": meter.spent,
            "phases": dict(meter.seconds),
            "theta": Parameters(params.groups).read(),
            "problem": self.evaluator.task.problem.state_dict(),
            "random": torch.get_rng_state(),
            "method": steps.state_dict() if hasattr(steps, "state_dict") else None,
        }
        torch.save(plain(state), buffer)
        write_atomically(self.folder / PROGRESS, buffer.getbuffer())
        return time.perf_counter() - started

    def _restored(self, course: _Course, meter: Meter, params: Params) -> dict[str, Any] | None:
        """Go to the last step that was saved, if any, and return all that was."""
        if not (self.folder / PROGRESS).exists():
            return None
        saved: dict[str, Any] = torch.load(self.folder / PROGRESS, "cpu", weights_only=True)
        vars(course).update(saved["course"])
        course.restarts += saved["method"] is None
        Parameters(params.groups).write(saved["theta"])
        self._rewind(saved, meter)
        return saved

    def _rewind(self, saved: Mapping[str, Any], meter: Meter) -> None:
        self.evaluator.task.problem.load_state_dict(saved["problem"])
        torch.set_rng_state(saved["random"])
        meter.spent = saved["work"]
        meter.seconds.update(saved["phases"])
