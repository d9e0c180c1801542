"""Writing a file like another, with other pixels."""

from collections.abc import Iterable
from pathlib import Path

from maid_torch.imaging.files.formats import FORMATS, suffix_of
from maid_torch.imaging.files.picture import ImageFile, Picture
from maid_torch.runtime.files import replacing


def check_format(path: Path, like: ImageFile) -> None:
    """Raise if the format that ``path`` names cannot hold the content of ``like``."""
    if FORMATS.get(suffix_of(path)) not in (formats := like.formats()):
        suffix = next(suffix for suffix, kind in FORMATS.items() if kind == formats[0])
        raise ValueError(f"The extension of {path.name} does not fit its content: use {suffix}.")


def write_like(path: Path, like: ImageFile, pages: Iterable[Picture]) -> None:
    """Write ``pages`` with the layout and the metadata of ``like``, atomically."""
    check_format(path, like)
    with replacing(path) as partial:
        like.write(partial, suffix_of(path), pages)
