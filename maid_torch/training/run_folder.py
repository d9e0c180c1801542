"""The run folder, and its text files."""

import csv
import io
import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from maid_torch.outer.history import StepRecord
from maid_torch.runtime.files import check_writable, write_atomically
from maid_torch.training.config import Config
from maid_torch.training.lock import locked

CONFIG, HISTORY, SUMMARY = "config.yaml", "history.csv", "summary.json"
MODEL, CHECKPOINT = "model.pt", "checkpoint.pt"
_RESULTS = (MODEL, HISTORY, SUMMARY)
_FIGURES = ("history.png", "kernels.png", "images.png", "pattern.png", "thresholds.png")


def intended_folder(problem: str, config: Config) -> Path:
    """Return the folder that a run would take, or raise if it cannot. This changes nothing."""
    folder = Path(config.out).expanduser() if config.out else _numbered(Path(problem).stem, config)
    _check_free(folder, config)
    check_writable(folder)
    return folder


@contextmanager
def claimed(problem: str, config: Config, folder: Path, fresh: bool) -> Iterator[Path]:
    """Make the run folder and lock it. A ``fresh`` one that another run took is passed over."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    while fresh:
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
    """Raise if training in ``folder`` would destroy a run unasked."""
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file, and cannot be the run folder.")
    found = [name for name in (CHECKPOINT, *_RESULTS, CONFIG) if (folder / name).exists()]
    if found and not (config.resume or config.overwrite):
        raise FileExistsError(
            f"{folder} already holds a run ({found[0]}). Add --resume to continue it or "
            "--overwrite to replace it, or choose another --out."
        )
    if config.resume and found and found[0] in _RESULTS:
        raise FileExistsError(
            f"{folder} holds {found[0]} but no {CHECKPOINT} to resume from. Use --overwrite to "
            "replace it, or choose another --out."
        )


def prepare_folder(folder: Path, overwrite: bool) -> None:
    """Remove what will no longer describe the run in the folder."""
    stale = [folder / SUMMARY, *folder.glob(".*.partial")]
    if overwrite:
        stale += [folder / name for name in (*_RESULTS, *_FIGURES, CHECKPOINT)]
        stale += folder.glob("tensorboard/events.out.tfevents.*")
    for path in stale:
        path.unlink(missing_ok=True)


def accepted(history: Sequence[StepRecord]) -> list[StepRecord]:
    return [record for record in history if record["step_size"] > 0]


def write_history(folder: Path, history: Sequence[StepRecord]) -> None:
    """Write a row for each accepted step."""
    header = ",".join(_columns(history))
    write_atomically(folder / HISTORY, f"{header}\n{_rows(history)}")


def append_history(folder: Path, record: StepRecord) -> None:
    """Add a row. Resuming writes the file anew from the checkpoint, so a torn row does no harm."""
    with (folder / HISTORY).open("a", newline="") as file:
        file.write(_rows([record]))


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    valid = {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in summary.items()
    }
    write_atomically(folder / SUMMARY, json.dumps(valid, indent=2) + "\n")


def _columns(history: Sequence[StepRecord]) -> list[str]:
    """Return the keys of a record. ``proved`` is among them only where it is false."""
    unproved = not all(record["proved"] for record in history)
    return [key for key in StepRecord.__annotations__ if key != "proved" or unproved]


def _rows(history: Sequence[StepRecord]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, _columns(history), extrasaction="ignore", lineterminator="\n")
    writer.writerows({**record, "proved": int(record["proved"])} for record in accepted(history))
    return text.getvalue()


def _numbered(name: str, config: Config) -> Path:
    """Return ``runs/NAME-N``: the latest to resume or overwrite, and otherwise the next."""
    matches = (re.fullmatch(rf"{re.escape(name)}-(\d+)", p.name) for p in Path("runs").glob("*"))
    latest = max((int(match[1]) for match in matches if match), default=0)
    number = latest if latest and (config.resume or config.overwrite) else latest + 1
    return Path("runs", f"{name}-{number}")


def tensorboard_writer(folder: Path, first_step: int) -> Any:
    """Return a writer that hides what an earlier attempt logged from ``first_step`` on."""
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as error:
        raise ValueError("--tensorboard needs the package: pip install tensorboard") from error
    return SummaryWriter(str(folder / "tensorboard"), purge_step=first_step)
