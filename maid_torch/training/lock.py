"""A lock on a run folder that ends with its process, however that ends."""

import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout


def locked(folder: Path) -> AbstractContextManager[None]:
    """Hold the folder, or raise if a run that is still going does."""
    return _system_lock(folder) if _has_locks(folder) else heartbeat(folder)


def _has_locks(folder: Path) -> bool:
    """Lustre and NFS may refuse them. The library would then leave a file that outlives a kill."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


@contextmanager
def _system_lock(folder: Path) -> Iterator[None]:
    lock = FileLock(path := folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise _in_use(folder) from None
    try:
        if not path.exists():
            raise FileExistsError(f"Another run has just ended in {folder}. Try again.")
        yield
    finally:
        _remove(path)
        lock.release()


@dataclass(frozen=True)
class Heartbeat:
    """Holds a folder by rewriting a file. One that no longer changes was left by a dead run.

    No clock, host name or process number is compared, since the other run may be on another node.

    Attributes:
        interval: The seconds between two writes.
        silence: Those without one, after which a run counts as dead.
    """

    interval: float = 0.5
    silence: float = 5.0

    @contextmanager
    def __call__(self, folder: Path) -> Iterator[None]:
        path, name, ended = folder / ".alive", uuid.uuid4().hex, threading.Event()

        def beat() -> None:
            for number in count():
                with suppress(OSError):
                    path.write_text(f"{name} {number}")
                if ended.wait(self.interval):
                    return

        if path.exists():
            seen, deadline = _read(path), time.monotonic() + self.silence
            while time.monotonic() < deadline and path.exists():
                time.sleep(self.interval / 2)
                if _read(path) not in (seen, None):
                    raise _in_use(folder)
            _remove(path)
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            raise _in_use(folder) from None
        (thread := threading.Thread(target=beat, daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            _remove(path)


heartbeat = Heartbeat()


def _read(path: Path) -> str | None:
    with suppress(FileNotFoundError):
        return path.read_text()
    return None


def _remove(path: Path) -> None:
    with suppress(OSError):  # Windows removes a lock's file on release.
        path.unlink()


def _in_use(folder: Path) -> FileExistsError:
    return FileExistsError(
        f"{folder} is in use by a run that is still going. Choose another --out."
    )
