"""``maid-torch evaluate``."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, product
from pathlib import Path
from typing import Annotated

import tyro

from maid_torch.commands.shared import (
    CodePath,
    Device,
    check_sigma,
    check_white,
    code_file,
    naming,
    parse,
)
from maid_torch.imaging.apply.levels import check_noise
from maid_torch.imaging.apply.scoring import Case, Judge, Scores, total_variation, tune
from maid_torch.imaging.datasets import catalogue, partners, read_planes
from maid_torch.imaging.energy import Reconstruction, warn_if_local
from maid_torch.imaging.files.listing import list_images
from maid_torch.imaging.files.reading import open_image
from maid_torch.imaging.files.sources import find_images
from maid_torch.imaging.model_file import load_reconstruction, on_device
from maid_torch.imaging.noise import NoiseName
from maid_torch.imaging.pairs import matched
from maid_torch.imaging.patches import middle
from maid_torch.runtime.files import check_writable, csv_text, write_atomically
from maid_torch.runtime.ranks import Ranks
from maid_torch.training.devices import resolve_device
from maid_torch.training.image_report import NO_GAIN

_TUNING_IMAGES, _TUNING_SIDE = 8, 192

Results = dict[tuple[str, float | None], dict[str, Scores]]
"""By model and noise level, and then by image."""


@dataclass
class Options:
    """Restore noisy versions of clean images, and print PSNR and SSIM before and after."""

    models: Annotated[tyro.conf.Positional[tuple[str, ...]], tyro.conf.arg(metavar="MODEL...")]
    """photo-grey, photo-color, a model.pt or its run folder, or tv for a total variation that is
    tuned for each noise level."""
    data: Annotated[str, tyro.conf.arg(metavar="FOLDER")]
    """A folder of clean images, or kodak. A grey model is judged on their grey versions."""
    download: bool = False
    """Fetch the Kodak images if they are not in the cache."""
    sigma: Annotated[
        tuple[float, ...], tyro.conf.arg(metavar="LEVEL...", help_behavior_hint="")
    ] = ()
    """The noise levels, from 0 to 1. By default the models', or with --noisy the measured one."""
    seed: int = 0
    """Seeds the noise."""
    csv: Path | None = None
    """Also write the table to this file."""
    overwrite: bool = False
    """Replace that file if it exists."""
    device: Device = "auto"
    noisy: Path | None = None
    """A folder of real noisy images, named like the clean ones, in place of simulated noise."""
    white: float | None = None
    """The value of white in the files, such as 4095. By default it is found from them."""
    noise: NoiseName = "auto"
    """With --noisy, the kind of noise, as for `restore`."""
    exact: bool = False
    """Solve the denoising problem in full, as `restore --exact` does."""
    code: CodePath = None


def run(arguments: Sequence[str]) -> int:
    _check(options := parse(Options, arguments, "maid-torch evaluate"))
    device = resolve_device(options.device)
    models = {name: _loaded(name, options) for name in options.models}
    learned = [on_device(model, device) for model in models.values() if model is not None]
    levels: list[float | None] = [*dict.fromkeys(options.sigma)]
    if not (levels or options.noisy):
        levels += sorted({model.regularizer.sigma for model in learned} or {0.1})
    images, runs = _Images(options), list(product(levels or [None], models))
    if len({(type(v.operator), v.regularizer.channels) for v in learned}) > 1:
        print("The models differ in their colours or operators, so each is judged on its own task.")
    results: Results = {}
    for sigma, name in runs:
        judge = Judge(sigma, options.noise, options.exact)
        if len(runs) > 1:
            print(f"\n{name}")
        if (model := models[name]) is None:
            model = on_device(total_variation(next(iter(learned), None), sigma), device)
            _tune(model, judge, images)
        results[name, sigma] = _scored(model, judge, images)
    if len(runs) > 1:
        print("", *_summary(results), sep="\n")
    if options.csv:
        options.csv.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(options.csv, _table(results))
    return 0


def _check(options: Options) -> None:
    if not options.models:
        raise ValueError("Name one or more models, before --sigma: for example photo-grey tv.")
    for sigma in options.sigma:
        check_sigma(sigma)
    check_white(options.white)
    if options.seed < 0:
        raise ValueError(f"`seed` must not be negative, not {options.seed}.")
    if options.noise not in ("auto", "white") and not options.noisy:
        raise ValueError(f"The simulated noise is white, so --noise {options.noise} needs --noisy.")
    if options.csv:
        if options.csv.exists() and not options.overwrite:
            raise FileExistsError(
                f"{options.csv} exists. Add --overwrite, or choose another --csv."
            )
        check_writable(options.csv.parent)


def _loaded(name: str, options: Options) -> Reconstruction | None:
    """Return a model that can be judged, or ``None`` for the baseline."""
    if name == "tv":
        if not Path(name, "model.pt").exists():
            return None
        print("Here tv is the run folder of that name. Rename it to get the tuned baseline.")
    model = load_reconstruction(Path(name), code_file(options.code))
    warn_if_local(model)
    check_noise(model, options.noise, bool(options.sigma))
    if not model.operator.any_size:
        raise ValueError("A CT model is judged by its run, and by `maid-torch reconstruct ct`.")
    if options.noisy and (model.operator.factor > 1 or model.operator.fills_holes):
        raise ValueError("--noisy needs a model whose measurements are whole images of their size.")
    return model


class _Images:
    """The clean images and any noisy ones. They are read anew for each model and level."""

    def __init__(self, options: Options) -> None:
        white, self._seed = options.white, options.seed
        clean = catalogue(find_images(options.data, options.download), Ranks(), white)
        noisy = catalogue(list_images(options.noisy), Ranks(), white) if options.noisy else None
        for note in [*clean.notes, *(noisy.notes if noisy else ())]:
            print(note)
        self.planes, self._partners = clean.planes, partners(clean, noisy) if noisy else []
        self._unlike = bool(noisy and not white and not (clean.units.usual and noisy.units.usual))
        self._told: set[int] = set()

    def cases(self, channels: int, indices: Sequence[int]) -> Iterator[Case]:
        clean, real = (
            read_planes([planes[i] for i in indices if planes], channels)
            for planes in (self.planes, self._partners)
        )
        for index, image in zip(indices, clean, strict=True):
            case = Case(image, [self._seed, index])
            if self._partners:
                partner = self._partners[index]
                noisy, gain = matched(next(real), image, partner.path, self._unlike)
                if gain != 1 and index not in self._told:
                    print(f"{partner.name} is matched from {gain:.3g} times the contrast.")
                    self._told.add(index)
                case = Case(image, case.seed, noisy, partner.scale, open_image(partner.path).iso)
            yield case


def _tune(model: Reconstruction, judge: Judge, images: _Images) -> None:
    indices = range(0, total := len(images.planes), -(-total // _TUNING_IMAGES))
    cases = [
        case._replace(
            clean=middle(case.clean, _TUNING_SIDE),
            noisy=None if case.noisy is None else middle(case.noisy, _TUNING_SIDE),
        )
        for case in images.cases(model.regularizer.channels, indices)
    ]
    print(
        f"Isotropic TV has the weight {tune(model, judge, cases):.3g} times sigma. It was tuned "
        f"for the best PSNR against the clean versions of {len(cases)} of these images, on their "
        f"middle {_TUNING_SIDE}×{_TUNING_SIDE} pixels, which favours it."
    )


def _scored(model: Reconstruction, judge: Judge, images: _Images) -> dict[str, Scores]:
    """Print a row for each file, as soon as it is known."""
    planes = images.planes
    width = max(len("image"), *(len(plane.name) for plane in planes))
    print(f"{'image':{width}}  PSNR noisy  restored  SSIM noisy  restored  ({_level(judge.sigma)})")

    def show(name: str, rows: Sequence[Scores]) -> Scores:
        row = Scores.mean(rows)
        print("{:{}}  {:10.2f}  {:8.2f}  {:10.4f}  {:8.4f}".format(name, width, *row), flush=True)
        return row

    rows, cases = {}, images.cases(model.regularizer.channels, range(len(planes)))
    for (name, path), group in groupby(planes, lambda plane: (plane.name, plane.path)):
        with naming(path):
            rows[name] = show(name, [judge(model, next(cases)) for _ in group])
    mean = show("mean", list(rows.values()))
    if not mean.psnr > mean.psnr_noisy:
        print(NO_GAIN, file=sys.stderr)
    return rows


def _level(sigma: float | None) -> str:
    return f"sigma {sigma:.3g}" if sigma else "sigma estimated"


def _summary(results: Results) -> Iterator[str]:
    """Yield the lines of a table of the means, with a row for each model."""
    names, levels = (list(dict.fromkeys(column)) for column in zip(*results, strict=True))
    corner = "PSNR / SSIM"
    width = max(map(len, [corner, *names]))
    yield f"{corner:{width}}" + "".join(f"{_level(sigma):>17}" for sigma in levels)
    for name in names:
        means = (Scores.mean(list(results[name, sigma].values())) for sigma in levels)
        yield f"{name:{width}}" + "".join(f"{v.psnr:8.2f} / {v.ssim:.4f}" for v in means)


def _table(results: Results) -> str:
    """Return CSV that is marked as UTF-8, as a spreadsheet needs."""
    rows = [
        {"image": name, **{key: round(value, 6) for key, value in scores._asdict().items()}}
        | ({"model": model, "sigma": sigma} if len(results) > 1 else {})
        for (model, sigma), images in results.items()
        for name, scores in images.items()
    ]
    return "\ufeff" + csv_text(rows, rows[0], ending="\r\n")
