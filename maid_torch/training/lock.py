"""A lease on a run folder. It needs no locks of the file system, which a cluster's may lack."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import SoftFileLease, Timeout

from maid_torch.runtime.files import guarding

SECONDS = 10.0
"""A lease that has not been renewed for so long was left by a run that was killed."""

_RENEWALS = 20  # in that time


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder, or raise if a run that is still going does."""
    path, interval = folder / ".lease", SECONDS / _RENEWALS
    lease = SoftFileLease(path, lease_duration=SECONDS, heartbeat_interval=interval)
    seen = _state(path)
    try:  # A lease that changes is alive, so there is no need to wait it out.
        lease.acquire(2 * SECONDS, cancel_check=lambda: _state(path) not in (seen, None))
    except Timeout:
        raise FileExistsError(
            f"{folder} is in use by a run that is still going. Choose another --out."
        ) from None

    def check() -> None:
        """A job that was suspended wakes up to find that another has taken over."""
        if not (lease.token and lease.token in (_state(path) or ("",))[0]):
            raise FileExistsError(f"Another run has taken over {folder}, so this one ends.")

    try:
        with guarding(folder, check):
            yield
    finally:
        lease.release()


def _state(path: Path) -> tuple[str, int] | None:
    """Reading it makes a network file system ask the server."""
    with suppress(FileNotFoundError):
        return path.read_text(), path.stat().st_mtime_ns
    return None
