"""Judging a learned image model, and drawing it."""

from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from maid_torch.imaging.apply.api import restore
from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.metrics import psnr
from maid_torch.imaging.noise import NoiseName, gaussian_noise
from maid_torch.imaging.operators import FourierSampling
from maid_torch.imaging.regularizers import AdaptiveRidge, Regularizer
from maid_torch.imaging.regularizers.ridge import RidgeRegularizer
from maid_torch.training import figures
from maid_torch.training.image_data import Images

NO_GAIN = "Warning: the result is no better than the input, so the model harms these images."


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
    operator, rows, results, earlier = model.operator, [], {}, []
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

    for index, pair in enumerate(images.held_out):
        # Operators of the user's own may take only the size that they were trained on.
        side = None if operator.any_size else images.clean.shape[-1]
        pair = operator.crop(pair[..., :side, :side])
        clean, observed = pair[:1], pair[1:]
        if not len(observed):
            observed = operator.simulate(clean, gaussian_noise(images.sigma, [seed, 2, index]))
        else:
            observed = operator.visible(observed)
        clean = operator.visible(clean)
        versions = operator.first_guess(observed), minimise(model, observed)
        rows.append((clean, *map(operator.visible, versions)))
        if start is not None:
            theirs = minimise(Reconstruction(start.to(observed), operator, model.damping), observed)
            earlier.append(psnr(operator.visible(theirs), clean).item())
    if not rows:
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
    if earlier:
        results["psnr_start"] = first = fmean(earlier)
        line += f" That is {after - first:+.2f} dB against the model that it started from."
    if not after > before:
        line += f"\n{NO_GAIN} Raise --budget or --patches, and check --sigma and --white."
    return results | {"psnr_noisy": before, "psnr_restored": after}, line


def _draw_thresholds(model: Regularizer, guides: list[Tensor], folder: Path) -> None:
    if isinstance(model, AdaptiveRidge):
        pairs = ((guide, model.prepare(guide[None])[0][0]) for guide in guides)
        figures.draw_thresholds(list(islice(pairs, figures.MAX_ROWS)), folder / "thresholds.png")
