"""What the commands have in common."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NoReturn, TypeVar, get_origin, get_type_hints

import tyro
from tqdm import tqdm

from maid_torch.imaging.apply.solve import Setting
from maid_torch.imaging.files.listing import plain_name
from maid_torch.training.task import locate

T = TypeVar("T")

ModelPath = Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="MODEL")]
_CODE = "For a model with parts of your own, the Python file that defines them. It is run."
CodePath = Annotated[Path | None, tyro.conf.arg(metavar="FILE", help=_CODE)]
Device = Annotated[str, tyro.conf.arg(help="auto, cpu, cuda, cuda:N or mps.")]
Weight = Annotated[float | Literal["auto"], tyro.conf.arg(metavar="WEIGHT|auto")]

_HINT = tyro.conf.arg(help_behavior_hint=lambda v: f"(default: {v})" * (v not in ("None", "")))


def parse(
    kind: type[T], arguments: Sequence[str], prog: str, default: Any = tyro.MISSING_NONPROP
) -> T:
    """Read the flags of a dataclass. In the help, an option that may be left out shows no None."""
    if {"-h", "--help"} & set(arguments):
        hints = get_type_hints(kind, include_extras=True).items()
        shown = {
            name: Annotated[hint, _HINT, tyro.conf.DisallowNone]
            for name, hint in hints
            if get_origin(hint) is not ClassVar
        }
        kind = type(kind.__name__, (kind,), {"__annotations__": shown, "__doc__": kind.__doc__})
    parsed: T = tyro.cli(kind, args=arguments, prog=prog, default=default)
    return parsed


def code_file(path: Path | None) -> Path | None:
    """Return the file of ``--code``. Outside a clone, problems/NAME.py is the bundled one."""
    if path and path.parent == Path("problems") and not path.parent.exists():
        return locate(path.as_posix(), "problems", ".py")
    return path


def check_sigma(sigma: float | None) -> None:
    if sigma is not None and not 0 < sigma <= 1:
        raise ValueError(
            f"`sigma` must be above 0 and at most 1, not {sigma:g}. White is 1, so divide an "
            "8-bit level by 255."
        )


def check_white(white: float | None) -> None:
    if white is not None and not 0 < white < float("inf"):
        raise ValueError(f"`white` must be positive and finite, not {white:g}.")


def describe_weight(setting: Setting, unit: float = 1.0) -> str:
    if not setting.errors:
        return f"weight {setting.weight:.3g}, as given"
    ours, classical = (unit * error for error in setting.errors)
    if setting.classical is not None:
        name = f"Richardson-Lucy with {setting.classical} iterations, " * bool(setting.classical)
        return (
            f"the CLASSICAL result, {name}as its held-out error of {classical:.3g} beats the "
            f"prior's {ours:.3g}"
        )
    return (
        f"weight {setting.weight:.3g}, learned; held-out error {ours:.3g}, against {classical:.3g} "
        "without the prior"
    )


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name into any complaint about its image."""
    try:
        yield
    except (ValueError, FloatingPointError) as error:
        raise ValueError(f"{path}: {error}") from error


def progress_bar(source: Path) -> "tqdm[NoReturn]":
    """Return a progress bar, which a log gets only now and then."""
    seconds = 0.1 if sys.stderr.isatty() else 10.0
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"
    return tqdm(
        desc=source.name,
        total=1 + 1e-9,
        bar_format=layout,
        mininterval=seconds,
        miniters=0,
        delay=seconds,
        leave=False,
    )


def check_targets(
    pairs: Sequence[tuple[Path, Path]],
    out: Path,
    overwrite: bool,
    inputs: Sequence[Path] = (),
    remedy: str = "",
) -> None:
    """Raise if the result of a source would replace an input, or another result."""
    if out.exists() and not out.is_dir():
        raise FileExistsError(f"{out} is a file, but --out must be a folder.")
    claimed: dict[str, Path] = {}
    read = {path.resolve() for path in (*inputs, *(source for source, _ in pairs))}
    for source, target in pairs:
        # Some file systems ignore case.
        first = claimed.setdefault(plain_name(str(target)).casefold(), source)
        if first.resolve() != source.resolve():
            raise ValueError(f"{first} and {source} would both be written to {target}. Rename one.")
        if target.resolve() in read or (
            target.exists() and source.exists() and target.samefile(source)
        ):
            raise ValueError(
                f"The result would overwrite the input {target}. Choose another --out."
            )
        if target.exists() and not overwrite:
            raise FileExistsError(
                f"{target} exists. Add --overwrite{remedy}, or choose another --out."
            )
