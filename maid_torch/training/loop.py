"""A training run, from its options to its run folder."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from maid_torch.imaging.model_file import save_model
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.outer.driver import Moment, Stop, drive
from maid_torch.outer.history import StepRecord
from maid_torch.runtime.files import plain, write_atomically
from maid_torch.runtime.launch import launched_ranks, roll_call
from maid_torch.runtime.ranks import Ranks
from maid_torch.runtime.work import Meter
from maid_torch.training import figures, run_folder
from maid_torch.training.building import built
from maid_torch.training.checkpoint import Checkpoint
from maid_torch.training.config import INVOCATION, Config, settings
from maid_torch.training.config_file import config_text
from maid_torch.training.devices import repeatable, resolve_device
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.signals import INTERRUPTED, Signals
from maid_torch.training.task import ProblemFile, Task
from maid_torch.training.validation import (
    Curve,
    Point,
    described,
    figure_names,
    handover_note,
    model_named,
)

_IDLE_ATTEMPTS = 2
_NO_PROGRESS = (
    "The run made no progress in two attempts: each was stopped before it had finished a step, or "
    "a solve of all samples. Allow more time, or use more processes or fewer samples. What it had "
    "learned is saved, and --resume goes on from there."
)


def train(problem: ProblemFile, config: Config) -> str:
    """Train until the optimizer is done or something stops it, and return the run's status."""
    with roll_call("device"):
        device = resolve_device(config.device)
    minutes = math.inf if config.minutes is None else config.minutes
    signals, deadline = Signals(), time.monotonic() + 60 * minutes
    with ExitStack() as stack:
        stack.enter_context(repeatable(device))
        ranks = stack.enter_context(launched_ranks(device))
        with ranks.together():
            folder = run_folder.intended_folder(problem.name, config)
            new = not (config.out or folder.exists())
        task = built(problem, replace(config, device=str(device)), ranks)
        if isinstance(config, ImageConfig) and config.fresh is None:
            config = replace(config, fresh=task.problem.spec.stream is not None)
        with ranks.together():
            if ranks.rank == 0:
                folder = stack.enter_context(run_folder.claimed(problem.name, config, folder, new))
        stack.enter_context(signals.listening())
        run = Run(problem.name, task, config, ranks.exchange(folder)[0], ranks, signals)
        run.start()
        return run.finish(run.train(deadline))


class Run:
    """One attempt at a run. Every rank makes the same calls; only rank 0 writes and prints."""

    def __init__(
        self, name: str, task: Task, config: Config, folder: Path, ranks: Ranks, signals: Signals
    ) -> None:
        self.name, self.task, self.config, self.folder = name, task, config, folder
        self.ranks, self.signals = ranks, signals
        self.problem = task.problem
        self.optimizer = MAIDOptimizer(
            task.parameter_groups(),
            direction=config.direction,
            budget=config.budget,
            batch_size=config.batch_size,
        )
        self.curve = None
        if task.validation and ranks.rank == 0:
            usual_work = min(config.budget, type(config).budget)
            self.curve = Curve(task.validation, task.model, usual_work)
        self.checkpoint = Checkpoint(
            folder / run_folder.CHECKPOINT, config, task, self.optimizer, ranks, self.curve
        )
        self._board: Any = None

    def start(self) -> None:
        """Resume if asked, and only then touch the folder."""
        notes = list(self.task.notes)
        if self.ranks.exchange(self.config.resume and self.checkpoint.path.exists())[0]:
            notes += [*self.checkpoint.load(), f"Resuming after step {len(self._steps())}."]

        def prepare() -> None:
            run_folder.prepare_folder(self.folder, self.config.overwrite)
            if self.config.tensorboard:
                self._board = run_folder.tensorboard_writer(self.folder, len(self._steps()) + 1)
                for point in self.curve.points if self.curve else ():  # The writer hides them too.
                    self._log_point(point)
            print(*notes, sep="\n", end="\n" * bool(notes), flush=True)

        self._on_rank_zero(prepare)
        self._save()  # It comes first, so that --resume finds a checkpoint beside any other file.
        text = config_text(self.name, self.config)
        self._on_rank_zero(lambda: write_atomically(self.folder / run_folder.CONFIG, text))

    def train(self, deadline: float) -> str:
        """Take steps, and return why they ended. The last accepted state is saved in any case."""
        optimizer, saved, kept = self.optimizer, time.monotonic(), self.optimizer.kept_work

        def save_if_due(state: Callable[[], AbstractContextManager[None]] = nullcontext) -> None:
            nonlocal saved
            if self.ranks.max(time.monotonic() - saved)[0] >= self.config.checkpoint_seconds:
                with state():
                    self._save()
                saved = time.monotonic()

        def after_step(record: StepRecord) -> None:
            self._on_rank_zero(lambda: self._log(record))
            save_if_due()

        def callback(moment: Moment) -> str | None:
            self._on_rank_zero(lambda: self._validate(moment))
            if not moment["accepted"]:  # A round on a stream may take hours.
                save_if_due(optimizer.as_if_stopped)
            return described(self.curve.points[-1]) if self.curve else None

        try:
            with self._board or nullcontext():
                self._on_rank_zero(lambda: self._validate_last(first=True))
                ending = drive(
                    optimizer,
                    self.problem,
                    after_step=after_step,
                    callback=callback,
                    watch=self.signals.check,
                    deadline=deadline,
                    progress="lines" if self.ranks.rank == 0 else None,
                )
                if self.ranks.exchange(ending.status)[0] != INTERRUPTED:
                    self._on_rank_zero(self._validate_last)
        except Exception:
            if self.ranks.size == 1:  # Another rank may be gone, and saving would wait for it.
                with suppress(OSError):
                    self._save(functions_work=False)
                    run_folder.write_summary(self.folder, self._summary("failed"))
            raise
        status: str = self.ranks.exchange(str(ending.status))[0]
        self._save_attempt(idle=not optimizer.done and optimizer.kept_work <= kept)
        return status

    def _validate(self, moment: Moment) -> None:
        """Take a point of the held-out curve if one is due."""
        # A round's end always gets one. No later point can then come before the last model's.
        ends_round = moment["accepted"] and len(self.optimizer.course.rounds) >= len(self._steps())
        if self.curve and (ends_round or self.curve.is_due(moment)):
            self._add_point(self.curve, moment)

    def _validate_last(self, first: bool = False) -> None:
        """Give the last accepted model a point, or with ``first`` only begin the curve."""
        curve, last = self.curve, (self._steps() or [{"step": 0, "work": 0.0, "seconds": 0.0}])[-1]
        if curve and not (curve.points if first else curve.has_step(last["step"])):
            step, work, seconds = (last[key] for key in ("step", "work", "seconds"))
            with self.problem.undisturbed():
                self._add_point(curve, Moment(step=step, work=work, seconds=seconds, accepted=True))

    def _add_point(self, curve: Curve, moment: Moment) -> None:
        self._log_point(curve.add(moment))
        run_folder.write_validation(self.folder, curve.points)

    def _log_point(self, point: Point) -> None:
        for name in figure_names(point) if self._board else ():
            self._board.add_scalar(f"validation/{name}", point[name], round(point["work"]))

    def _handed_over(self) -> AbstractContextManager[None]:
        return self.curve.handed_over() if self.curve else nullcontext()

    def _save_attempt(self, idle: bool) -> None:
        """Save, and raise if this is the second attempt in a row that has got nowhere."""
        by_hand = self.ranks.max(self.signals.by_hand)[0]
        attempts = self.checkpoint.idle + (not by_hand) if idle else 0
        self.checkpoint.idle = attempts % _IDLE_ATTEMPTS  # The next may have been given more time.
        self._save()
        with self.ranks.together():
            if attempts == _IDLE_ATTEMPTS:
                if self.ranks.rank == 0:
                    run_folder.write_summary(self.folder, self._summary("failed"))
                raise TimeoutError(_NO_PROGRESS)

    def finish(self, status: str) -> str:
        """Write the summary, and unless there is a hurry, judge the model and draw the figures."""

        def report() -> None:
            nonlocal status
            summary = self._summary(status)
            run_folder.write_summary(self.folder, summary)
            reached = "Loss {loss:.5g} at step {steps}, after {work:.0f} work and {seconds:.0f} s."
            if not summary["steps"]:
                reached = "No step was taken in {work:.0f} work: the model is as it started."
            print(f"Stopped: {status}.", reached.format(**summary), flush=True)
            if not summary["proved"]:
                print("The interval of the loss is not proved: it rests on an estimated constant.")
            if "reason" in summary:
                print(summary["reason"])
            if self.curve and (earlier := self.curve.earlier):
                print(handover_note(earlier))
            try:
                with Meter(watch=self.signals.check).running(), self._handed_over():
                    if status != INTERRUPTED:
                        self._illustrate(summary)
            except Stop:  # The model may still lack its schedule, so the run has not finished.
                run_folder.write_summary(self.folder, summary | {"status": (status := INTERRUPTED)})
            if status == INTERRUPTED:
                print("Add --resume to the same command to go on.")
            print(f"Run folder: {self.folder}", flush=True)

        self._on_rank_zero(report)
        return self.ranks.exchange(status)[0]

    def _illustrate(self, summary: dict[str, Any]) -> None:
        if steps := self._steps():
            figures.draw_history(
                steps, self.folder / "history.png", self.optimizer.course, self.curve
            )
        if self.task.report:
            results, line = self.task.report(self.folder)
            run_folder.write_summary(self.folder, summary | results)
            print(line, flush=True)
        if steps and self.optimizer.done and self.task.finish and (added := self.task.finish()):
            save_model(self.task.model, self.folder / run_folder.MODEL)
            print(added)

    def _summary(self, status: str) -> dict[str, Any]:
        history = self.optimizer.history
        last: Any = (self._steps() or history or [{}])[-1]
        losses = {key: last.get(key, float("nan")) for key in ("loss", "loss_lower", "loss_upper")}
        return {
            "status": status,
            **({"reason": reason} if (reason := self.optimizer.reason) else {}),
            **losses,
            "proved": self.problem.spec.proved,
            "steps": len(self._steps()),
            "work": self.optimizer.work,
            "seconds": history[-1]["seconds"] if history else 0.0,
            "model": model_named(self.curve.earlier if self.curve else None),
            "problem": self.name,
            "options": plain(settings(self.config, INVOCATION)),
        }

    def _log(self, record: StepRecord) -> None:
        if record["step_size"] > 0:
            if record["proved"]:
                run_folder.append_history(self.folder, record)
            else:  # It may have withdrawn the proof of the step before.
                run_folder.write_history(self.folder, self.optimizer.history)
            for name, value in record.items() if self._board else ():
                self._board.add_scalar(name, value, record["step"])

    def _save(self, functions_work: bool = True) -> None:
        def write() -> None:
            with self._handed_over():
                save_model(self.task.model, self.folder / run_folder.MODEL)
            run_folder.write_history(self.folder, self.optimizer.history)
            if self.curve and self.curve.points:
                run_folder.write_validation(self.folder, self.curve.points)

        self.checkpoint.save(functions_work)
        self._on_rank_zero(write)

    def _steps(self) -> list[Any]:
        return run_folder.accepted(self.optimizer.history)

    def _on_rank_zero(self, action: Callable[[], None]) -> None:
        with self.ranks.together():
            if self.ranks.rank == 0:
                action()
