"""What the commands have in common."""

import contextlib
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

import tyro

T = TypeVar("T")

ModelPath = Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="MODEL")]

_NO_DEFAULT = re.compile(r"\(default:[\s│|]*None\)")


def parse(kind: type[T], arguments: Sequence[str], prog: str, default: T | None = None) -> T:
    """Read the flags of a dataclass. In the help, an option that may be left out shows no None."""
    options: dict[str, Any] = {"args": arguments, "prog": prog}
    if default is not None:
        options["default"] = default
    if not {"-h", "--help"} & set(arguments):
        parsed: T = tyro.cli(kind, **options)
        return parsed
    text = io.StringIO()
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(text):
        tyro.cli(kind, config=(tyro.conf.DisallowNone,), **options)
    print(_NO_DEFAULT.sub(lambda match: re.sub(r"[^\s│|]", " ", match[0]), text.getvalue()), end="")
    raise SystemExit(0)


def check_sigma(sigma: float | None) -> None:
    if sigma is not None and not 0 < sigma <= 1:
        raise ValueError(
            f"`sigma` must be above 0 and at most 1, not {sigma:g}. White is 1, so divide an "
            "8-bit level by 255."
        )


def check_white(white: float | None) -> None:
    if white is not None and not 0 < white < float("inf"):
        raise ValueError(f"`white` must be positive and finite, not {white:g}.")


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name into any complaint about its image."""
    try:
        yield
    except (ValueError, FloatingPointError) as error:
        raise ValueError(f"{path}: {error}") from error
