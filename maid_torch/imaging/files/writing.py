"""Writing a file like another, with other pixels."""

from collections.abc import Callable, Iterable
from pathlib import Path

from maid_torch.imaging.files.formats import FORMATS, suffix_of
from maid_torch.imaging.files.picture import ImageFile, Picture
from maid_torch.runtime.files import replacing


def check_format(path: Path, like: ImageFile, floats: bool = False) -> None:
    """Raise if the format that ``path`` names cannot hold the content of ``like``."""
    formats = ["TIFF"] if floats and not like.holds_floats else like.formats()
    if FORMATS.get(suffix_of(path)) not in formats:
        suffix = next(suffix for suffix, kind in FORMATS.items() if kind == formats[0])
        raise ValueError(f"The extension of {path.name} does not fit its content: use {suffix}.")


def float_name(path: Path) -> Path:
    """Return the name of a result in floats: a TIFF's, unless the format holds them."""
    holds = FORMATS.get(suffix_of(path)) in ("TIFF", "NPY", "NIFTI")
    return path if holds else path.with_suffix(".tif")


def write_like(
    path: Path,
    like: ImageFile,
    pages: Iterable[Picture],
    floats: bool = False,
    written: Callable[[Path], None] = lambda _: None,
) -> None:
    """Write ``pages`` with the layout and the metadata of ``like``, atomically.

    ``written`` is shown the whole file before that gets its name.
    """
    check_format(path, like, floats)
    with replacing(path) as partial:
        (like.write_floats if floats else like.write)(partial, suffix_of(path), pages)
        written(partial)
