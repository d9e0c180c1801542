"""Judging a learned image model, and drawing it."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import groupby, islice
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from maid_torch.imaging.apply.api import restore
from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.metrics import psnr, ssim
from maid_torch.imaging.noise import NoiseName, gaussian_noise
from maid_torch.imaging.operators import FourierSampling
from maid_torch.imaging.patches import middle
from maid_torch.imaging.regularizers import AdaptiveRidge, Regularizer
from maid_torch.imaging.regularizers.ridge import RidgeRegularizer
from maid_torch.lower.variables.samples import Samples
from maid_torch.training import figures
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.image_data import Images, measured_pairs
from maid_torch.training.validation import Validation

NO_GAIN = "Warning: the result is no better than the input, so the model harms these images."

_MARGINS = {"psnr": 0.05, "ssim": 0.002}  # by which a model is clearly worse
# The curve's pixels, as a part of those in all the gradients of a run of the default length. An
# operator's solves take about eight times the iterations.
_CURVE_SHARE = {True: 1 / 2000, False: 1 / 16000}
_LEAST_SIDE = 48
_CURVE_ACCURACY = 0.04  # of a pixel, over the noise level
_CURVE_CHANGE = 2e-3  # where the energy is not convex


def validation(
    config: ImageConfig, images: Images, model: Reconstruction, samples: Samples, chooses: bool
) -> Validation | None:
    """Return how to judge ``model`` in training, on crops that cost a few percent of it."""
    if not (pairs := images.validation):
        return None
    patch = images.clean.shape[-1]
    pixels = (samples.unit or samples.total) * patch**2 * type(config).budget
    side = math.isqrt(int(pixels * _CURVE_SHARE[model.operator.denoises] / len(pairs)))
    side = max(side, patch, _LEAST_SIDE)
    small = [middle(pair, side) for pair in pairs] if model.operator.any_size else pairs
    names = ["ssim", "psnr"] if config.loss == "ssim" else ["psnr"]
    measure = partial(_measured, model, images, config.seed, names)
    cropped = any(a.shape != b.shape for a, b in zip(small, pairs, strict=True))
    data = f"held-out crops of {side}×{side}" if cropped else "held-out images"
    if images.unpaired:  # Against noisy targets, the figure is lower and moves far less.
        return Validation(lambda: {"psnr_recorrupted": measure(small)["psnr"]}, data=data)
    margin, confirm = _MARGINS[names[0]] if chooses else math.inf, partial(measure, pairs)
    return Validation(partial(measure, small), margin, confirm if cropped else None, data)


@torch.no_grad()
def _measured(
    model: Reconstruction, images: Images, seed: int, names: list[str], pairs: list[Tensor]
) -> dict[str, float]:
    """Return the mean figures, or NaN for a model so poor that its solve fails."""
    scores: dict[str, list[float]] = {name: [] for name in names}
    most = max(pair[0].numel() for pair in images.held_out + images.unpaired)  # fits in memory
    for shape, alike in groupby(_observations(model, images, seed, pairs), lambda v: v[0].shape):
        count = max(1, most // shape.numel())
        targets, inputs = (torch.cat(column).split(count) for column in zip(*alike, strict=True))
        for clean, observed in zip(targets, inputs, strict=True):
            accuracy = _CURVE_ACCURACY * images.sigma * (1 if model.operator.denoises else 0.1)
            try:
                x = minimise(model, observed, accuracy=accuracy, change=_CURVE_CHANGE)
            except FloatingPointError:
                return dict.fromkeys(names, math.nan)
            for name, values in scores.items():
                metric = ssim if name == "ssim" else psnr
                values += metric(model.operator.visible(x), clean).tolist()
    return {name: fmean(values) for name, values in scores.items()}


def _observations(
    model: Reconstruction, images: Images, seed: int, pairs: list[Tensor]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each held-out image, and what is observed of it."""
    operator = model.operator
    for index, pair in enumerate(pairs):
        # Operators of the user's own may take only the size that they were trained on.
        side = None if operator.any_size else images.clean.shape[-1]
        pair = operator.crop(pair[..., :side, :side])
        noise = gaussian_noise(images.sigma, [seed, 2, index])
        observed, clean = measured_pairs(operator, pair.split(1), noise)
        yield clean, observed


@torch.no_grad()
def restorations(model: Reconstruction, images: Images, seed: int) -> Iterator[list[Tensor]]:
    """Yield each held-out image with its first guess and its restoration."""
    for clean, observed in _observations(model, images, seed, images.held_out):
        versions = model.operator.first_guess(observed), minimise(model, observed)
        yield [clean, *map(model.operator.visible, versions)]


@torch.no_grad()
def report(
    model: Reconstruction,
    images: Images,
    seed: int,
    noise: NoiseName,
    start: Regularizer | None,
    folder: Path,
) -> tuple[dict[str, Any], str]:
    """Restore the held-out images, and draw them and what was learned."""
    operator, results = model.operator, {}
    if isinstance(model.regularizer, RidgeRegularizer):
        figures.draw_ridges(model.regularizer, folder / "kernels.png")
    if isinstance(operator, FourierSampling):
        pattern = operator.weights(*images.clean.shape[2:])
        figures.draw_pattern(pattern, folder / "pattern.png")
        results["density"] = (pattern > 0).float().mean().item()
    if images.unpaired:
        shown = [(y[0], restore(model, y[0], noise=noise)) for y in images.unpaired]
        titled = [{"noisy": y, "restored": x, "removed": 0.5 + y - x} for y, x in shown]
        figures.draw_images(titled, folder / "images.png")
        _draw_thresholds(model.regularizer, [y for y, _ in shown], folder)
        return results, "Without clean images there is no PSNR to report: see images.png."

    if not (rows := list(restorations(model, images, seed))):
        return results, "No image was held out, so there is no PSNR to report."
    scores = [[psnr(x, clean).item() for x in (noisy, restored)] for clean, noisy, restored in rows]
    titled = [
        {"clean": clean[0], f"noisy, {before:.2f} dB": noisy[0], f"restored, {after:.2f} dB": x[0]}
        for (clean, noisy, x), (before, after) in zip(rows, scores, strict=True)
    ]
    figures.draw_images(titled, folder / "images.png")
    _draw_thresholds(model.regularizer, [noisy[0] for _, noisy, _ in rows], folder)
    before, after = (sum(column) / len(scores) for column in zip(*scores, strict=True))
    count = f"{len(rows)} images" if len(rows) > 1 else "1 image"
    line = f"Held-out PSNR: noisy {before:.2f} dB, restored {after:.2f} dB ({count})."
    if start is not None:
        theirs = restorations(
            Reconstruction(start.to(rows[0][0]), operator, model.damping), images, seed
        )
        results["psnr_start"] = first = fmean(psnr(x, clean).item() for clean, _, x in theirs)
        line += f" That is {after - first:+.2f} dB against the model that it started from."
    if not after > before:
        line += f"\n{NO_GAIN} Raise --budget or --patches, and check --sigma and --white."
    return results | {"psnr_noisy": before, "psnr_restored": after}, line


def _draw_thresholds(model: Regularizer, guides: list[Tensor], folder: Path) -> None:
    if isinstance(model, AdaptiveRidge):
        pairs = ((guide, model.prepare(guide[None])[0][0]) for guide in guides)
        figures.draw_thresholds(list(islice(pairs, figures.MAX_ROWS)), folder / "thresholds.png")
