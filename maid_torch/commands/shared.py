"""What ``restore`` and ``evaluate`` have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_sigma(sigma: float | None) -> None:
    if sigma is not None and not 0 < sigma <= 1:
        raise ValueError(
            f"`sigma` must be above 0 and at most 1, not {sigma:g}. White is 1, so divide an "
            "8-bit level by 255."
        )


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name into any complaint about its image."""
    try:
        yield
    except (ValueError, FloatingPointError) as error:
        raise ValueError(f"{path}: {error}") from error
