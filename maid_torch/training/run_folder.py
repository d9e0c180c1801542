"""The run folder, and its text files."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from maid_torch.outer.history import StepRecord
from maid_torch.runtime.files import (
    check_guard,
    check_writable,
    csv_text,
    load_archive,
    write_atomically,
)
from maid_torch.training.config import Config
from maid_torch.training.config_file import HEADER
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.lock import locked

CONFIG, HISTORY, SUMMARY = "config.yaml", "history.csv", "summary.json"
MODEL, CHECKPOINT, VALIDATION = "model.pt", "checkpoint.pt", "validation.csv"
_FIGURES = ("history.png", "kernels.png", "images.png", "pattern.png", "thresholds.png")
_FILES = (CHECKPOINT, MODEL, HISTORY, SUMMARY, CONFIG, VALIDATION, *_FIGURES)


def intended_folder(problem: str, config: Config) -> Path:
    """Return the folder that a run would take, or raise if it cannot. This changes nothing."""
    _check_free(folder := _named(problem, config), config)
    check_writable(folder)
    return folder


def as_begun(problem: str, config: Config) -> Config:
    """Return ``config`` with the choice of fresh or fixed patches that a resumed run began with."""
    if not (isinstance(config, ImageConfig) and config.fresh is None and config.resume):
        return config
    with suppress(OSError, ValueError, KeyError):  # The run will say what is wrong with the file.
        saved = load_archive(_named(problem, config) / CHECKPOINT, "checkpoint", mapped=True)
        return replace(config, fresh=saved["identity"]["options"]["fresh"])
    return config


def _named(problem: str, config: Config) -> Path:
    return Path(config.out).expanduser() if config.out else _numbered(Path(problem).stem, config)


@contextmanager
def claimed(problem: str, config: Config, folder: Path, new: bool) -> Iterator[Path]:
    """Make the run folder and lock it. A ``new`` one that another run took is passed over."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    while new:
        try:
            folder.mkdir()
            break
        except FileExistsError:
            folder = _numbered(Path(problem).stem, replace(config, resume=False, overwrite=False))
    folder.mkdir(exist_ok=True)
    with locked(folder):
        _check_free(folder, config)
        yield folder


def _check_free(folder: Path, config: Config) -> None:
    """Raise if training in ``folder`` would destroy a run unasked, or anything else at all."""
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file, and cannot be the run folder.")
    if not (found := [name for name in _FILES if (folder / name).exists()]):
        return
    if not _holds_run(folder):
        raise FileExistsError(
            f"{folder} holds no run, but a run would replace its {found[0]}. Move that, or choose "
            "another --out."
        )
    if not (config.resume or config.overwrite):
        raise FileExistsError(
            f"{folder} already holds a run ({found[0]}). Add --resume to continue it or "
            "--overwrite to replace it, or choose another --out."
        )
    if config.resume and found[0] != CHECKPOINT:
        raise FileExistsError(
            f"{folder} holds {found[0]} but no {CHECKPOINT} to resume from. Use --overwrite to "
            "replace it, or choose another --out."
        )


def _holds_run(folder: Path) -> bool:
    """Whether a run has written its config or its checkpoint. Users have files of those names."""
    with suppress(OSError), (folder / CONFIG).open("rb") as file:
        if file.read(len(HEADER)) == HEADER.encode():
            return True
    with suppress(FileNotFoundError, ValueError):
        return bool(load_archive(folder / CHECKPOINT, "checkpoint", mapped=True))
    return False


def prepare_folder(folder: Path, overwrite: bool) -> None:
    """Remove what will no longer describe the run in the folder."""
    stale = [folder / SUMMARY, *folder.glob(f".{'[0-9a-f]' * 32}.partial")]
    if overwrite and _holds_run(folder):
        stale += [folder / name for name in _FILES if name != CONFIG]
        stale += folder.glob("tensorboard/events.out.tfevents.*")
    for path in stale:
        path.unlink(missing_ok=True)


def accepted(history: Sequence[StepRecord]) -> list[StepRecord]:
    return [record for record in history if record["step_size"] > 0]


def write_history(folder: Path, history: Sequence[StepRecord]) -> None:
    """Write a row for each accepted step."""
    write_atomically(folder / HISTORY, _rows(history, header=True))


def append_history(folder: Path, record: StepRecord) -> None:
    """Add a row. Resuming writes the file anew from the checkpoint, so a torn row does no harm."""
    check_guard(folder)
    with (folder / HISTORY).open("a", newline="") as file:
        file.write(_rows([record], header=False))


def write_validation(folder: Path, points: Sequence[Mapping[str, float]]) -> None:
    write_atomically(folder / VALIDATION, csv_text(points, chain(*points)))


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    valid = {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in summary.items()
    }
    write_atomically(folder / SUMMARY, json.dumps(valid, indent=2) + "\n")


def _rows(history: Sequence[StepRecord], header: bool) -> str:
    rows = ({**record, "proved": int(record["proved"])} for record in accepted(history))
    return csv_text(rows, StepRecord.__annotations__, header)


def _numbered(name: str, config: Config) -> Path:
    """Return ``runs/NAME-N``: the latest to resume or overwrite, and otherwise the next."""
    matches = (re.fullmatch(rf"{re.escape(name)}-(\d+)", p.name) for p in Path("runs").glob("*"))
    latest = max((int(match[1]) for match in matches if match), default=0)
    number = latest if latest and (config.resume or config.overwrite) else latest + 1
    return Path("runs", f"{name}-{number}")


def tensorboard_writer(folder: Path, first_step: int) -> Any:
    """Return a writer that hides what an earlier attempt logged from ``first_step`` on."""
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(str(folder / "tensorboard"), purge_step=first_step)
