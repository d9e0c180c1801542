"""``maid-torch restore``."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, NoReturn

import tyro
from torch import Tensor
from tqdm import tqdm

from maid_torch.commands.shared import ModelPath, check_sigma, check_white, naming, parse
from maid_torch.imaging.file_restoration import FileRestoration
from maid_torch.imaging.files.listing import list_images, plain_name
from maid_torch.imaging.model_file import load_reconstruction
from maid_torch.imaging.operators import Blur, Convolution, FourierSampling, Inpainting
from maid_torch.imaging.operators.inpainting import read_mask
from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.runtime.files import check_writable
from maid_torch.training.devices import resolve_device


@dataclass
class Options:
    """Apply a learned model to images. Each keeps its name, format, type, units and metadata."""

    model: ModelPath
    """photo-grey, photo-color, a model.pt, or its run folder."""
    images: Annotated[tyro.conf.Positional[list[Path]], tyro.conf.arg(metavar="IMAGE [IMAGE ...]")]
    """Image files, or folders of them. Subfolders are searched."""
    out: Annotated[Path, tyro.conf.arg(metavar="FOLDER")]
    """The folder for the results."""
    sigma: Annotated[float | Literal["auto"] | None, tyro.conf.arg(metavar="LEVEL|auto")] = "auto"
    """The images' noise level, with 1 for white, or in the file's units where it has no white."""
    device: str = "auto"
    """auto, cpu, cuda, cuda:N or mps."""
    overwrite: bool = False
    """Replace earlier results. An input is never replaced."""
    white: float | None = None
    """The value of white in the files, such as 4095. By default it is found from each."""
    kernel: Path | None = None
    """For a deblurring model, a file with the blur kernel, in place of the model's."""
    mask: Path | None = None
    """For an inpainting or MRI model, a file that is 0 where a pixel or frequency is missing."""


def run(arguments: Sequence[str]) -> int:
    options = parse(Options, arguments, "maid-torch restore")
    sigma = None if isinstance(options.sigma, str) else options.sigma
    if sigma is not None and not 0 < sigma < math.inf:
        check_sigma(sigma)
    check_white(options.white)
    model, mask = _model(options)
    jobs = {}
    for source, target in _targets(options).items():  # Find every fault before the first solve.
        jobs[target] = job = FileRestoration(model, source, sigma, options.white, mask)
        if job.contents.dtype == "uint8":
            check_sigma(sigma)
        job.check(target)
    for folder in {target.parent for target in jobs}:
        check_writable(folder)
    for target, job in jobs.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        with naming(job.source), _bar(job.source) as bar:
            level = job.write(target, bar.update)
        print(f"{job.source} -> {target} ({level})", flush=True)
    return 0


def _model(options: Options) -> tuple[Reconstruction, Tensor | None]:
    """Return the model with any operator from a file, and the mask for inpainting."""
    model, mask = load_reconstruction(options.model), None
    if options.kernel:
        if not isinstance(model.operator, Blur | Convolution):
            raise ValueError(f"--kernel needs a model from `train deblur`, unlike {options.model}.")
        model = model.with_operator(Blur.from_file(options.kernel))
    if options.mask and isinstance(model.operator, FourierSampling):
        model = model.with_operator(FourierSampling.from_file(options.mask))
    elif options.mask and isinstance(model.operator, Inpainting):
        mask = read_mask(options.mask)
    elif options.mask:
        raise ValueError(
            f"--mask needs a model from `train inpaint` or `train mri`, unlike {options.model}."
        )
    device = resolve_device(options.device)
    # MPS has no float64, and a model that was trained in it restores as well without.
    return (model.float() if device.type == "mps" else model).to(device), mask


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


def _targets(options: Options) -> dict[Path, Path]:
    """Return where each result goes, or raise if one would replace an input or another result."""
    if options.out.exists() and not options.out.is_dir():
        raise FileExistsError(f"{options.out} is a file, but --out must be a folder.")
    pairs = []
    for path in options.images:
        if path.is_dir():
            listing = list_images(path, without=options.out)
            print(*listing.notes(), end="\n" * bool(listing.skipped))
            pairs += [(source, options.out / source.relative_to(path)) for source in listing.paths]
        else:
            pairs.append((path, options.out / path.name))
    if not pairs:
        raise ValueError("Name at least one image to restore.")
    claimed: dict[str, tuple[Path, Path]] = {}
    inputs = {source.resolve() for source, _ in pairs}
    for source, target in pairs:
        # Some file systems ignore case.
        first, _ = claimed.setdefault(plain_name(str(target)).casefold(), (source, target))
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
    return dict(claimed.values())
