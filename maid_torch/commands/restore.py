"""``maid-torch restore``."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import tyro
from tqdm import tqdm

from maid_torch.commands.shared import check_sigma, naming
from maid_torch.imaging.files.reading import list_images, plain_name, read_picture
from maid_torch.imaging.files.writing import check_writable, write_picture
from maid_torch.imaging.model_file import load_reconstruction
from maid_torch.imaging.restoration import restore
from maid_torch.training.devices import resolve_device


@dataclass
class Options:
    """Apply a learned model to images. Each keeps its name, format, colours and bit depth."""

    model: tyro.conf.Positional[Path]
    """A model.pt, or its run folder."""
    images: tyro.conf.Positional[list[Path]]
    """Image files, or folders of them."""
    out: Path
    """The folder for the results."""
    sigma: float | None = None
    """The images' noise level, with 1 for white, if not the one that the model was trained for."""
    device: str = "auto"
    """auto, cpu, cuda, cuda:N or mps."""
    overwrite: bool = False
    """Replace earlier results. An input is never replaced."""


def run(arguments: Sequence[str]) -> int:
    options = tyro.cli(Options, args=arguments, prog="maid-torch restore")
    check_sigma(options.sigma)
    model = load_reconstruction(options.model).to(resolve_device(options.device))
    sources = [file for p in options.images for file in (list_images(p) if p.is_dir() else [p])]
    targets = _targets(sources, options)
    for source, target in targets.items():  # Find every fault before the first long solve.
        check_writable(target, read_picture(source))
    options.out.mkdir(parents=True, exist_ok=True)
    for source, target in targets.items():
        picture = read_picture(source)
        with naming(source), _bar(source) as bar:
            restored = restore(model, picture.pixels(), sigma=options.sigma, progress=bar.update)
        write_picture(target, picture.with_pixels(restored))
        print(f"{source} -> {target}", flush=True)
    return 0


def _bar(source: Path) -> "tqdm[NoReturn]":
    """Return a progress bar, which a log gets only now and then."""
    seconds = 0.1 if sys.stderr.isatty() else 10.0
    layout = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"
    return tqdm(
        desc=source.name,
        total=1 + 1e-9,
        bar_format=layout,
        mininterval=seconds,
        delay=seconds,
        leave=False,
    )


def _targets(sources: Sequence[Path], options: Options) -> dict[Path, Path]:
    """Return where each result goes, or raise if one would replace an input or another result."""
    if not sources:
        raise ValueError("Name at least one image to restore.")
    if options.out.exists() and not options.out.is_dir():
        raise FileExistsError(f"{options.out} is a file, but --out must be a folder.")
    claimed: dict[str, Path] = {}
    inputs = {source.resolve() for source in sources}
    for source in sources:
        target = options.out / source.name
        # Some file systems ignore case.
        first = claimed.setdefault(plain_name(source.name).casefold(), source)
        if first.resolve() != source.resolve():
            raise ValueError(f"{first} and {source} would both be written to {target}. Rename one.")
        if target.resolve() in inputs or (
            target.exists() and source.exists() and target.samefile(source)
        ):
            raise ValueError(
                f"The result would overwrite the input {source}. Choose another --out."
            )
        if target.exists() and not options.overwrite:
            raise FileExistsError(f"{target} exists. Add --overwrite, or choose another --out.")
    return {source: options.out / source.name for source in claimed.values()}
