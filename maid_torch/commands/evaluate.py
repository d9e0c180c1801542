"""``maid-torch evaluate``."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
import tyro

from maid_torch.commands.shared import check_sigma, naming
from maid_torch.imaging.files.picture import with_channels
from maid_torch.imaging.files.reading import read_image
from maid_torch.imaging.files.sources import find_images
from maid_torch.imaging.metrics import psnr, ssim
from maid_torch.imaging.model_file import load_reconstruction
from maid_torch.imaging.noise import gaussian_noise
from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.imaging.restoration import restore
from maid_torch.runtime.files import write_atomically
from maid_torch.training.devices import resolve_device

_COLUMNS = ("psnr_noisy", "psnr", "ssim_noisy", "ssim")


@dataclass
class Options:
    """Add noise to clean images, restore them, and print PSNR and SSIM before and after."""

    model: tyro.conf.Positional[Path]
    """A model.pt, or its run folder."""
    data: str
    """A folder of clean images, or kodak. A grey model is judged on their grey versions."""
    download: bool = False
    """Fetch the Kodak images if they are not in the cache."""
    sigma: float | None = None
    """The noise level, with 1 for white. By default, the one that the model was trained for."""
    seed: int = 0
    """Seeds the noise."""
    csv: Path | None = None
    """Also write the table to this file."""
    overwrite: bool = False
    """Replace that file if it exists."""
    device: str = "auto"
    """auto, cpu, cuda, cuda:N or mps."""


def run(arguments: Sequence[str]) -> int:
    options = tyro.cli(Options, args=arguments, prog="maid-torch evaluate")
    check_sigma(options.sigma)
    if options.seed < 0:
        raise ValueError(f"`seed` must not be negative, not {options.seed}.")
    if options.csv and options.csv.exists() and not options.overwrite:
        raise FileExistsError(f"{options.csv} exists. Add --overwrite, or choose another --csv.")
    model = load_reconstruction(options.model).to(resolve_device(options.device))
    paths = find_images(options.data, options.download)
    for path in paths:  # Find every faulty file before the first long solve.
        read_image(path)
    sigma = options.sigma or model.regularizer.sigma

    width = max(len("image"), *(len(path.name) for path in paths))
    print(f"{'image':{width}}  PSNR noisy  restored  SSIM noisy  restored  (sigma {sigma:.3g})")

    def show(name: str, row: Sequence[float]) -> None:
        print("{:{}}  {:10.2f}  {:8.2f}  {:10.4f}  {:8.4f}".format(name, width, *row), flush=True)

    rows = []
    for index, path in enumerate(paths):
        with naming(path):
            rows.append(score(model, read_image(path), sigma, [options.seed, index]))
        show(path.name, rows[-1])
    show("mean", [sum(column) / len(rows) for column in zip(*rows, strict=True)])
    if options.csv:
        options.csv.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(options.csv, _table(paths, rows))
    return 0


@torch.no_grad()
def score(
    model: Reconstruction, image: torch.Tensor, sigma: float, seed: Sequence[int]
) -> list[float]:
    """Return the PSNR and the SSIM of a clean image's noisy and restored versions, unclipped."""
    operator, like = model.operator, next(model.parameters())
    clean = operator.crop(with_channels(image, model.regularizer.channels)[None].to(like))
    observed = operator.simulate(clean, gaussian_noise(sigma, seed))
    versions = operator.first_guess(observed), restore(model, observed[0], sigma=sigma)[None]
    return [
        metric(version.cpu().double(), clean.cpu().double()).item()
        for metric in (psnr, ssim)
        for version in versions
    ]


def _table(paths: Sequence[Path], rows: Sequence[Sequence[float]]) -> str:
    """Return CSV that a spreadsheet opens as it should: marked as UTF-8, and with no formulas."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["image", *_COLUMNS])
    for path, row in zip(paths, rows, strict=True):
        formula = path.name.lstrip().startswith(("=", "+", "-", "@")) or path.name[0] in "\t\r"
        writer.writerow(["'" * formula + path.name, *(f"{value:.6f}" for value in row)])
    return "\ufeff" + text.getvalue()
