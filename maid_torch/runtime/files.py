"""Writing files so that a crash never leaves half of one, and reading back our own."""

import csv
import importlib.util
import io
import json
import os
import re
import sys
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch

from maid_torch.runtime.migrations import migrated, version

_guards: dict[Path, Callable[[], None]] = {}


@contextmanager
def guarding(folder: Path, check: Callable[[], None]) -> Iterator[None]:
    """Call ``check`` before any file in ``folder`` changes. It raises if that must not happen."""
    _guards[folder] = check
    try:
        yield
    finally:
        del _guards[folder]


def check_guard(folder: Path) -> None:
    if check := _guards.get(folder):
        check()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a file to write, which then replaces ``path``. On any error that stays as it was."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")  # Another process may be writing too.
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        check_guard(path.parent)
        partial.replace(path)
    except FileExistsError:
        raise
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes | memoryview | str) -> None:
    with replacing(path) as partial:
        partial.write_bytes(
            content.encode(errors="backslashreplace") if isinstance(content, str) else content
        )


def csv_text(
    rows: Iterable[Mapping[str, Any]],
    columns: Iterable[str],
    header: bool = True,
    ending: str = "\n",
) -> str:
    """Return a table whose text a spreadsheet does not take for formulas."""
    writer = csv.DictWriter(text := io.StringIO(), [*dict.fromkeys(columns)], lineterminator=ending)
    if header:
        writer.writeheader()
    writer.writerows({name: _as_text(cell) for name, cell in row.items()} for row in rows)
    return text.getvalue()


def _as_text(cell: Any) -> Any:
    risky = isinstance(cell, str) and re.match(r"\s*[-=+@]|[\t\r]", cell)
    return f"'{cell}" if risky else cell


def check_writable(folder: Path) -> None:
    """Raise now if files could not be made in ``folder`` later. It need not exist yet."""
    nearest = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    try:  # On Windows, `tempfile` tries without end where a list of rights denies it.
        (scratch := nearest / f".{uuid.uuid4().hex}.scratch").mkdir()
        scratch.rmdir()
    except OSError as error:
        raise OSError(error.errno, f"Cannot write to {folder}: {error.strerror}") from error


def plain(value: Any) -> Any:
    """Return ``value`` with NumPy's types, which ``weights_only=True`` refuses, replaced."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return torch.tensor(value, device="cpu") if value.ndim else value.item()
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    return value


def save_archive(path: Path, kind: str, content: dict[str, Any]) -> None:
    """Save tensors and plain values, marked with their kind and format version."""
    buffer = io.BytesIO()
    torch.save({"format": f"maid-torch {kind}", "version": version(kind), **plain(content)}, buffer)
    write_atomically(path, buffer.getbuffer())


def load_archive(path: Path, kind: str, mapped: bool = False) -> dict[str, Any]:
    """Load what :func:`save_archive` wrote, in today's format and on the CPU. No code is run."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no {kind} file {path}.")
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not verify the checksums.
            damaged = archive.testzip()
        content = None if damaged else torch.load(path, "cpu", weights_only=True, mmap=mapped)
    except PermissionError:
        raise
    except Exception as error:  # Damage can surface as nearly any exception.
        raise ValueError(
            f"{path} is damaged, or is not a maid-torch {kind} ({type(error).__name__})."
        ) from error
    if damaged:
        raise ValueError(f"{path} is damaged: a checksum does not match.")
    if not isinstance(content, dict) or content.get("format") != f"maid-torch {kind}":
        raise ValueError(f"{path} is not a maid-torch {kind}.")
    return migrated(kind, content, path)


def decoded(content: bytes, errors: str = "strict") -> str:
    """Return the text of a file in UTF-8 or UTF-16, with a byte order mark or without."""
    return content.decode(json.detect_encoding(content), errors)


def run_python(path: Path, prefix: str, neighbours: bool = True) -> ModuleType:
    """Run a file that the user has named. Like a script, it may import its ``neighbours``."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no Python file {path}.")
    spec = importlib.util.spec_from_file_location(f"{prefix}_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ValueError(f"{path} is not a Python file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if neighbours and (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    spec.loader.exec_module(module)
    return module


def cache_folder() -> Path:
    """Return the folder for downloads."""
    if chosen := os.environ.get("MAID_TORCH_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "maid-torch"
