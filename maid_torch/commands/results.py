"""The list that a folder of results keeps of which input each was made from."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path

NAME = ".maid-torch-results"


class Results:
    """The results in ``folder``. Files are known by their content, so they may move or be copied.

    The list has a line of JSON for each: the digest of the result, and that of its origin.
    """

    def __init__(self, folder: Path, settings: str) -> None:
        self._path, self._settings = folder / NAME, settings
        self._origins: dict[str, set[str]] = {}
        for line in self._path.read_bytes().splitlines() if self._path.is_file() else ():
            with suppress(ValueError, TypeError):  # A killed job may have left half a line.
                result, origin = json.loads(line)
                self._origins.setdefault(result, set()).add(origin)

    def has(self, target: Path) -> bool:
        """Whether ``target`` is a result, of any input."""
        return target.is_file() and digest(target) in self._origins

    def is_result_of(self, target: Path, source: Path) -> bool:
        """Whether ``target`` was made from ``source``, with these settings."""
        origins = self._origins.get(digest(target), ()) if target.is_file() else ()
        return bool(origins) and source.is_file() and self._origin(source) in origins

    def add(self, written: Path, source: Path) -> None:
        """Enter a result. That comes before it gets its name, so that none is ever left out."""
        with self._path.open("a") as file:
            file.write("\n" + json.dumps([digest(written), self._origin(source)]))

    def _origin(self, source: Path) -> str:
        return hashlib.sha256(f"{digest(source)} {self._settings}".encode()).hexdigest()


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
