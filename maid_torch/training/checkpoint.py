"""``checkpoint.pt``: all that a run needs to go on, whatever the number of ranks."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from maid_torch.imaging.noise import white_noise
from maid_torch.lower.serialization import joined, share
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.runtime.files import load_archive, save_archive
from maid_torch.runtime.ranks import Ranks
from maid_torch.training.config import FREE_ON_RESUME, Config, settings
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.task import Task

VERSION = 1

_FIRST_PATCHES = 25
_BEFORE: dict[str, Any] = {"real_borders": False, "noise": "white"}  # in runs without these options
_ROUNDING = 1e-6  # Data made on another device may differ by this part of a sample's norm.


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
    ) -> None:
        self.path = path
        self._model, self._problem, self._optimizer = task.model, task.problem, optimizer
        self._ranks = ranks
        samples = task.problem.samples
        self.idle = 0
        shared = [torch.cat(ranks.exchange(_fingerprint(item))) for item in samples.data]
        self._identity = {
            "options": _plain(settings(config, FREE_ON_RESUME)),
            "shapes": {name: list(w.shape) for name, w in task.model.state_dict().items()},
            "data": [*shared, *map(_fingerprint, task.data)],
        }

    def save(self) -> None:
        """Write the checkpoint from rank 0. Every rank must call this."""
        problem = joined(self._problem.state_dict(), self._ranks)
        with self._ranks.together():
            if self._ranks.rank == 0:
                content = {
                    "identity": self._identity,
                    "model": {name: w.cpu() for name, w in self._model.state_dict().items()},
                    "optimizer": self._optimizer.state_dict(),
                    "problem": problem,
                    "idle": self.idle,
                }
                save_archive(self.path, "checkpoint", VERSION, content)

    def load(self) -> None:
        """Restore the run, or raise if the checkpoint belongs to another."""
        saved = load_archive(self.path, "checkpoint", VERSION, mapped=self._ranks.size > 1)
        try:
            if difference := self._difference(saved["identity"]):
                raise ValueError(
                    f"Cannot resume from {self.path}: {difference}. Repeat the run's options with "
                    f"--config {self.path.with_name('config.yaml')}, or choose another --out."
                )
            problem = share(saved["problem"], self._problem.samples)
            missing, unexpected = self._model.load_state_dict(saved["model"], strict=False)
            if missing or unexpected:
                raise ValueError(f"Cannot resume from {self.path}: it is of another model.")
            self._optimizer.load_state_dict(saved["optimizer"])
            self._problem.load_state_dict(problem)
            self.idle = saved.get("idle", 0)
        except (KeyError, TypeError) as error:
            raise ValueError(f"{self.path} is damaged: it lacks {error}.") from error

    def _difference(self, saved: dict[str, Any]) -> str | None:
        ours: dict[str, Any] = self._identity
        if not saved["shapes"].keys() <= ours["shapes"].keys():  # A module may fill in newer keys.
            return "it is of another model"
        for name, value in saved["options"].items():
            if ours["options"].get(name, value) != value:
                return f"it has {name} = {value}, not {ours['options'][name]}"
        if any(shape != ours["shapes"][name] for name, shape in saved["shapes"].items()):
            return "it is of a model of another size"
        if len(saved["data"]) != len(ours["data"]) or not all(
            map(_same, saved["data"], ours["data"])
        ):
            return "it was trained on other data"
        return None


def as_stored(config: Config, path: Path) -> Config:
    """Return ``config`` as it was meant when the run at ``path`` began.

    Runs of format 1 found and read their files in another way, and ``foe`` had other defaults.
    """
    options = (
        load_archive(path, "checkpoint", VERSION, mapped=True).get("identity", {}).get("options")
    )
    if not (options and isinstance(config, ImageConfig)):
        return config
    lacking = {k: v for k, v in _BEFORE.items() if hasattr(config, k) and k not in options}
    config = replace(config, **lacking)
    if not options.get("format_1", True):
        return config
    if config.patches == config.default_patches and options.get("patches") == _FIRST_PATCHES:
        budget = Config.budget if config.budget == type(config).budget < Config.budget else None
        config = replace(config, patches=_FIRST_PATCHES, budget=budget or config.budget)
    return replace(config, format_1=True)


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
