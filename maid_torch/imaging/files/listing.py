"""Finding the image files in a folder and its subfolders."""

import os
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from maid_torch.imaging.files.formats import FOREIGN, FORMATS, READ, suffix_of


@dataclass(frozen=True)
class Listing:
    """The image files under ``root`` in name order, and how many others there are of each kind."""

    root: Path
    paths: list[Path]
    skipped: Counter[str] = field(default_factory=Counter)

    def notes(self) -> list[str]:
        """Return a line on what was skipped, if anything was."""
        kinds = ", ".join(f"{count} {kind}" for kind, count in sorted(self.skipped.items()))
        total = self.skipped.total()
        return [f"Skipped {total} file{'s' * (total > 1)} in {self.root}: {kinds}."] * bool(total)


def list_images(folder: Path, *, without: Path | None = None) -> Listing:
    """Search ``folder``, but not hidden folders, run folders or the folder ``without``."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}.")
    paths, skipped, seen = [], Counter[str](), set()
    for parent, folders, names in os.walk(folder, onerror=_fail, followlinks=True):
        here = Path(parent)
        if here.resolve() in seen:  # A link leads back.
            folders.clear()
            continue
        seen.add(here.resolve())
        results = without is not None and here.resolve() == without.resolve()
        if here != folder and (results or {"model.pt", "config.yaml"} <= set(names)):
            skipped["in a folder of results"] += len(names)
            folders.clear()
            continue
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in names:
            kind = FORMATS.get(suffix := suffix_of(Path(name)))
            if name.startswith("."):
                skipped["hidden"] += 1
            elif kind:
                paths.append(here / name)
            else:
                skipped[f"of a type that is not read ({suffix or 'no extension'})"] += 1
    listing = Listing(folder, sorted(paths, key=lambda p: list(map(plain_name, p.parts))), +skipped)
    if not paths:
        advice = [f"{s} is {how}." for s, how in FOREIGN.items() if any(s in k for k in skipped)]
        lines = f"{folder} holds no images, nor do its subfolders. The formats read are {READ}."
        raise ValueError(" ".join([lines, *listing.notes(), *advice]))
    return listing


def plain_name(name: str) -> str:
    """Return a name as it compares on any file system: macOS stores accents apart."""
    return unicodedata.normalize("NFC", name)


def _fail(error: OSError) -> None:
    raise error
