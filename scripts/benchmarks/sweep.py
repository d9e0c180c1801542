"""The learned weight at many noise levels, beside the classical result and the best weight."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import skimage.data
import torch
from skimage.transform import radon, resize
from torch import Tensor

from benchmarks.tools import Bench
from maid_torch import load_model
from maid_torch.imaging.apply.measurement import Measurement
from maid_torch.imaging.apply.solve import as_prior, solve
from maid_torch.imaging.apply.weight import choose
from maid_torch.imaging.operators import FramedConvolution, Identity, ParallelBeam
from maid_torch.imaging.scanners import ct as scanners_ct
from maid_torch.imaging.scanners import mri

LEVELS = 0.001, 0.01, 0.03, 0.1, 0.3
_SIDE = 80

Case = tuple[Measurement, Callable[[Tensor], Tensor], Tensor, Tensor]
"""A measurement, what makes an image of its solution, the classical image and the truth."""


def _photograph(side: int) -> Tensor:
    return torch.tensor(skimage.data.camera()[60::2, 150::2][:side, :side] / 255).float()


def _phantom() -> Tensor:
    small = resize(skimage.data.shepp_logan_phantom(), (_SIDE, _SIDE), anti_aliasing=True)
    return torch.tensor(small).float()


def _pictorial(measurement: Measurement, truth: Tensor) -> Case:
    def image(x: Tensor) -> Tensor:
        return measurement.operator.visible(x)[0, 0]

    return measurement, image, image(measurement.classical()), truth


def blur(sigma: float) -> Case:
    operator, scene = FramedConvolution(11), _photograph(_SIDE + 10)[None, None]
    line = (-torch.arange(-5.0, 6).square() / 4.5).exp()
    operator.kernel.copy_(line.outer(line) / line.sum() ** 2)
    values = operator(scene) + sigma * torch.randn(_SIDE, _SIDE)
    return _pictorial(Measurement.of_pixels(operator, values), operator.visible(scene)[0, 0])


def mask(sigma: float) -> Case:
    values = (truth := _photograph(_SIDE)) + sigma * torch.randn(_SIDE, _SIDE)
    values = values.where(torch.rand(_SIDE, _SIDE) < 0.5, torch.nan)
    return _pictorial(Measurement.of_pixels(Identity(), values[None, None]), truth)


def ct(sigma: float) -> Case:
    """The noise is a part of the largest line integral."""
    truth, degrees = _phantom(), np.arange(40) * 4.5
    views = torch.tensor(radon(truth.numpy(), degrees).T).float()
    views = views + sigma * views.max() * torch.randn(views.shape)
    beam = ParallelBeam(_SIDE, degrees.tolist())
    return _pictorial(scanners_ct.measurement(views.numpy(), beam, views.device), truth)


def filled_coils(sigma: float) -> Case:
    """The same for an object that fills the field of view, where the sensitivities are poor."""
    return coils(sigma, _photograph(_SIDE))


def coils(sigma: float, truth: Tensor | None = None) -> Case:
    """Four coils measure every third column. The noise is that of the image from all of them."""
    truth, places = _phantom() if truth is None else truth, torch.linspace(-1, 1, _SIDE)
    spots = (1, 0), (-1, 0), (0, 1), (0, -1)
    maps = torch.stack(
        [
            (-((places[:, None] - a) ** 2 + (places - b) ** 2) / 2 + 1j * (a * places + b)).exp()
            for a, b in spots
        ]
    )
    images = truth * maps / maps.norm(dim=0) + sigma * torch.randn(maps.shape, dtype=maps.dtype)
    columns = torch.arange(_SIDE)
    kept = (columns % 3 == 1) | ((columns - _SIDE / 2 + 0.5).abs() < 8)
    kspace = kept * torch.fft.fftshift(
        torch.fft.fft2(torch.fft.ifftshift(images, (1, 2)), norm="ortho"), (1, 2)
    )
    measurement = mri.measurement(kspace)

    def image(x: Tensor) -> Tensor:
        return mri.magnitude(kspace, measurement, x, columns < 0, own=True)

    return measurement, image, mri.zero_filled(kspace), truth


@torch.no_grad()
def row(make: Callable[[float], Case], sigma: float) -> str:
    torch.manual_seed(0)
    (measurement, image, classical, truth), prior = make(sigma), as_prior(load_model("photo-grey"))

    def decibels(found: Tensor) -> float:
        return -10 * math.log10((found - truth).square().mean() / truth.max() ** 2)

    setting = choose(prior, measurement, "auto", lambda _: None)
    weight = setting.weight or 1.0

    def score(factor: float) -> float:
        other = setting._replace(weight=factor * weight, classical=None)
        return decibels(image(solve(prior, measurement, [other], lambda _: None)))

    scores = {power: score(2.0**power) for power in (-1, 0, 1)}
    while (best := max(scores, key=lambda power: scores[power])) in (
        min(scores),
        max(scores),
    ) and abs(best) < 6:
        onward = best + (1 if best > 0 else -1)
        scores[onward] = score(2.0**onward)
    ours = scores[0] if setting.classical is None else decibels(classical)
    return (
        f"{make.__name__}, noise {sigma:g}: classical {decibels(classical):.1f} dB, "
        f"ours {ours:.1f}, the best weight {scores[best]:.1f} (at {2.0**best:g} times {weight:.2g})"
    )


def sweep(bench: Bench) -> None:
    warnings.simplefilter("ignore")
    for make in (blur, mask, coils, filled_coils, ct):
        for sigma in LEVELS:
            print(row(make, sigma), flush=True)
