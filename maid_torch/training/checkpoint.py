"""``checkpoint.pt``: all that a run needs to go on, whatever the number of ranks."""

from pathlib import Path
from typing import Any, NoReturn

import torch
from torch import Tensor

from maid_torch.imaging.noise import white_noise
from maid_torch.lower import ANY_ACCURACY
from maid_torch.lower.serialization import joined, share
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.runtime.files import load_archive, save_archive
from maid_torch.runtime.ranks import Ranks
from maid_torch.training.config import FREE_ON_RESUME, Config, settings
from maid_torch.training.task import Task
from maid_torch.training.validation import Curve

_ROUNDING = 1e-6  # Data made on another device may differ by this part of a sample's norm.
_DRIFT = 1e-4  # The same for the values of the functions.


class Checkpoint:
    """Saves and restores one run. ``task.problem`` is this rank's share.

    Attributes:
        idle: How many attempts in a row were stopped before they had got anywhere.
    """

    def __init__(
        self,
        path: Path,
        config: Config,
        task: Task,
        optimizer: MAIDOptimizer,
        ranks: Ranks,
        curve: Curve | None = None,
    ) -> None:
        self.path = path
        self._model, self._problem, self._optimizer = task.model, task.problem, optimizer
        self._ranks, self._curve = ranks, curve
        samples = task.problem.samples
        self.idle = 0
        shared = [torch.cat(ranks.exchange(_fingerprint(item))) for item in samples.data]
        self._identity: dict[str, Any] = {
            "options": _plain(settings(config, FREE_ON_RESUME)),
            "shapes": {name: list(w.shape) for name, w in task.model.state_dict().items()},
            "data": [*shared, *map(_fingerprint, task.data)],
            "same_reading": True,  # whether the same files would give these data today
        }

    def save(self, functions_work: bool = True) -> None:
        """Write the checkpoint from rank 0. Every rank must call this."""
        problem = joined(self._problem.state_dict(), self._ranks)
        fingerprint = self._problem.fingerprint() if functions_work else None
        with self._ranks.together():
            if self._ranks.rank == 0:
                content = {
                    "identity": self._identity,
                    "fingerprint": fingerprint,
                    "model": {name: w.cpu() for name, w in self._model.state_dict().items()},
                    "implied": {},  # weights that a migration supplies, if the model has them
                    "optimizer": self._optimizer.state_dict(),
                    "problem": problem,
                    "idle": self.idle,
                    "validation": self._curve and self._curve.state_dict(),
                }
                save_archive(self.path, "checkpoint", content)

    def load(self) -> list[str]:
        """Restore the run and return notes on it, or raise if the checkpoint belongs to another."""
        with self._ranks.together():
            saved = load_archive(self.path, "checkpoint", mapped=self._ranks.size > 1)
            try:
                same_data = self._restore(saved)
            except (KeyError, TypeError) as error:
                raise ValueError(f"{self.path} is damaged: it lacks {error}.") from error
        if same_data and self._optimizer.kept_work:
            self._check_functions(saved["fingerprint"])
        return [] if same_data else self._restarted()

    def _restore(self, saved: dict[str, Any]) -> bool:
        """Load all that fits, and return whether the data are the stored ones."""
        theirs, ours = saved["identity"], self._identity
        if not theirs["shapes"].keys() <= ours["shapes"].keys():
            self._refuse("it is of another model")
        for name, value in theirs["options"].items():
            if ours["options"].get(name, value) != value:
                self._refuse(f"it has {name} = {value}, not {ours['options'][name]}")
        if any(shape != ours["shapes"][name] for name, shape in theirs["shapes"].items()):
            self._refuse("it is of a model of another size")
        same_data = len(theirs["data"]) == len(ours["data"]) and all(
            map(_same, theirs["data"], ours["data"])
        )
        if theirs["same_reading"] and not same_data:
            self._refuse("it was trained on other data")
        implied = {name: w for name, w in saved["implied"].items() if name in ours["shapes"]}
        if any(self._model.load_state_dict(implied | saved["model"], strict=False)):
            self._refuse("it is of another model")
        self._optimizer.load_state_dict(saved["optimizer"])
        if same_data:
            self._problem.load_state_dict(share(saved["problem"], self._problem.samples))
        if self._curve and saved["validation"]:
            self._curve.load_state_dict(saved["validation"])
        self.idle = saved["idle"]
        return same_data

    def _check_functions(self, fingerprint: Tensor | None) -> None:
        """Raise if the problem no longer gives the stored loss. This changes no warm start."""
        state, history = self._problem.state_dict(), self._optimizer.history
        now = self._problem.solve(ANY_ACCURACY)
        self._problem.load_state_dict(state)
        edited = fingerprint is not None and not _close(self._problem.fingerprint(), fingerprint)
        if history and now.proved and history[-1]["proved"]:  # Both intervals hold the exact loss.
            low, high = history[-1]["loss_lower"], history[-1]["loss_upper"]
            edited |= max(now.loss_lower - high, low - now.loss_upper) > _DRIFT * abs(now.loss)
        if self._ranks.exchange(edited)[0]:
            raise ValueError(
                f"Cannot resume from {self.path}: the problem has changed, and its functions no "
                "longer give the stored loss. Undo the edit, or start a new run in another --out."
            )

    def _restarted(self) -> list[str]:
        """Evaluate the loss anew, about as accurately as the history has it."""
        steps = [record for record in self._optimizer.history if record["step_size"]]
        solution = self._problem.solve(steps[-1]["eps"] if steps else ANY_ACCURACY)
        self._optimizer.restart(solution)
        return [
            "The data of this run's earlier format cannot be rebuilt exactly. Its weights and "
            f"history are kept, and its loss is now {solution.loss:.5g}."
        ]

    def _refuse(self, difference: str) -> NoReturn:
        raise ValueError(
            f"Cannot resume from {self.path}: {difference}. Repeat the run's options with "
            f"--config {self.path.with_name('config.yaml')}, or choose another --out."
        )


def _close(a: Tensor | None, b: Tensor) -> bool:
    return a is not None and torch.allclose(a, b, _DRIFT, 0, equal_nan=True)


def _plain(options: dict[str, Any]) -> dict[str, Any]:
    return {k: v if isinstance(v, int | float | None) else str(v) for k, v in options.items()}


def _fingerprint(data: Tensor) -> Tensor:
    """Return each sample's norm and two random projections. Unlike a hash, these bear rounding."""
    data = torch.view_as_real(data) if data.is_complex() else data
    rows = data.detach().reshape(len(data), -1).cpu()
    weights = white_noise((rows.shape[1], 2), 0)
    parts = (part.double().nan_to_num() for part in rows.split(64))
    return torch.cat([torch.cat([p.norm(dim=1, keepdim=True), p @ weights], 1) for p in parts])


def _same(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and bool(((a - b).abs() <= _ROUNDING * a[:, :1]).all())
