"""``maid-torch evaluate``."""

import csv
import io
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import Annotated

import torch
import tyro
from torch import Tensor

from maid_torch.commands.shared import CodePath, ModelPath, check_sigma, check_white, naming, parse
from maid_torch.imaging.apply.levels import check_noise
from maid_torch.imaging.apply.restorer import Plane, Restorer
from maid_torch.imaging.datasets import Catalogue, catalogue, partners, read_planes
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.files.listing import list_images
from maid_torch.imaging.files.reading import open_image
from maid_torch.imaging.files.sources import find_images
from maid_torch.imaging.metrics import psnr, ssim
from maid_torch.imaging.model_file import load_reconstruction, on_device
from maid_torch.imaging.noise import NoiseName, gaussian_noise
from maid_torch.imaging.pairs import matched
from maid_torch.runtime.files import check_writable, write_atomically
from maid_torch.runtime.ranks import Ranks
from maid_torch.training.devices import resolve_device
from maid_torch.training.image_report import NO_GAIN

_COLUMNS = ("psnr_noisy", "psnr", "ssim_noisy", "ssim")


@dataclass
class Options:
    """Restore noisy versions of clean images, and print PSNR and SSIM before and after."""

    model: ModelPath
    """photo-grey, photo-color, a model.pt, or its run folder."""
    data: Annotated[str, tyro.conf.arg(metavar="FOLDER")]
    """A folder of clean images, or kodak. A grey model is judged on their grey versions."""
    download: bool = False
    """Fetch the Kodak images if they are not in the cache."""
    sigma: float | None = None
    """The noise level, from 0 to 1. By default the model's, or with --noisy the measured one."""
    seed: int = 0
    """Seeds the noise."""
    csv: Path | None = None
    """Also write the table to this file."""
    overwrite: bool = False
    """Replace that file if it exists."""
    device: str = "auto"
    """auto, cpu, cuda, cuda:N or mps."""
    noisy: Path | None = None
    """A folder of real noisy images, named like the clean ones, in place of simulated noise."""
    white: float | None = None
    """The value of white in the files, such as 4095. By default it is found from them."""
    noise: NoiseName = "auto"
    """With --noisy, the kind of noise, as for `restore`."""
    exact: bool = False
    """Solve the denoising problem in full, as `restore --exact` does."""
    code: CodePath = None
    """For a regulariser of your own, the Python file that defines its class. It is run."""


def run(arguments: Sequence[str]) -> int:
    options = parse(Options, arguments, "maid-torch evaluate")
    check_sigma(options.sigma)
    check_white(options.white)
    if options.seed < 0:
        raise ValueError(f"`seed` must not be negative, not {options.seed}.")
    if options.csv:
        if options.csv.exists() and not options.overwrite:
            raise FileExistsError(
                f"{options.csv} exists. Add --overwrite, or choose another --csv."
            )
        check_writable(options.csv.parent)
    model, device = load_reconstruction(options.model, options.code), resolve_device(options.device)
    model = on_device(model, device)
    check_noise(model, options.noise, options.sigma is not None)
    if options.noise not in ("auto", "white") and not options.noisy:
        raise ValueError(f"The simulated noise is white, so --noise {options.noise} needs --noisy.")
    if not model.operator.any_size:
        raise ValueError("A CT model is judged by its run, and by `maid-torch reconstruct ct`.")
    clean = catalogue(find_images(options.data, options.download), Ranks(), options.white)
    noisy = catalogue(list_images(options.noisy), Ranks(), options.white) if options.noisy else None
    for note in [*clean.notes, *(noisy.notes if noisy else ())]:
        print(note)
    scores = zip(clean.planes, _scores(model, clean, noisy, options), strict=True)

    width = max(len("image"), *(len(plane.name) for plane in clean.planes))
    sigma = options.sigma or (None if noisy else model.regularizer.sigma)
    level = f"sigma {sigma:.3g}" if sigma else "sigma estimated"
    print(f"{'image':{width}}  PSNR noisy  restored  SSIM noisy  restored  ({level})")

    def show(name: str, rows: Sequence[Sequence[float]]) -> list[float]:
        row = list(map(fmean, zip(*rows, strict=True)))
        print("{:{}}  {:10.2f}  {:8.2f}  {:10.4f}  {:8.4f}".format(name, width, *row), flush=True)
        return row

    files = groupby(scores, lambda item: item[0].name)
    rows = {name: show(name, [row for _, row in planes]) for name, planes in files}
    before, after, *_ = show("mean", list(rows.values()))
    if not after > before:
        print(NO_GAIN, file=sys.stderr)
    if options.csv:
        options.csv.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(options.csv, _table(rows))
    return 0


def _scores(
    model: Reconstruction, clean: Catalogue, noisy: Catalogue | None, options: Options
) -> Iterator[list[float]]:
    channels, like = model.regularizer.channels, next(model.parameters(), torch.empty(0))
    others = partners(clean, noisy) if noisy else []
    if noisy and (model.operator.factor > 1 or model.operator.fills_holes):
        raise ValueError("--noisy needs a model whose measurements are whole images of their size.")
    unlike = bool(noisy and not options.white and not (clean.units.usual and noisy.units.usual))
    real = read_planes(others, channels)
    for index, image in enumerate(read_planes(clean.planes, channels)):
        with naming(clean.planes[index].path), torch.no_grad():
            if noisy:
                observed, gain = matched(next(real), image, others[index].path, unlike)
                if gain != 1:
                    print(f"{others[index].name} is matched from {gain:.3g} times the contrast.")
                source, iso = others[index], open_image(others[index].path).iso
                restorer = Restorer(
                    model, options.sigma, options.noise, scale=source.scale, iso=iso
                )
                x, y = image[None].to(like), observed[None].to(like)
            else:
                sigma = options.sigma or model.regularizer.sigma
                restorer = Restorer(model, sigma)
                x = model.operator.crop(image[None].to(like))
                y = model.operator.simulate(x, gaussian_noise(sigma, [options.seed, index]))
                x = model.operator.visible(x)
            row = _score(replace(restorer, exact=options.exact), x, y)
        yield row


def _score(restorer: Restorer, clean: Tensor, observed: Tensor) -> list[float]:
    """Return the PSNR and the SSIM of a clean image's noisy and restored versions, unclipped."""
    operator = restorer.model.operator
    first = operator.visible(operator.first_guess(observed))
    image = restorer.marked(operator.with_holes(observed)[1][0])
    versions = first, restorer.restore([Plane(image)])[0][None]
    return [
        metric(version.cpu().double(), clean.cpu().double()).item()
        for metric in (psnr, ssim)
        for version in versions
    ]


def _table(rows: dict[str, list[float]]) -> str:
    """Return CSV that a spreadsheet opens as it should: marked as UTF-8, and with no formulas."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["image", *_COLUMNS])
    for name, row in rows.items():
        formula = name.lstrip().startswith(("=", "+", "-", "@")) or name[0] in "\t\r"
        writer.writerow(["'" * formula + name, *(f"{value:.6f}" for value in row)])
    return "\ufeff" + text.getvalue()
