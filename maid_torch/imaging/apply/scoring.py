"""Scoring a model on clean images, and tuning total variation as the baseline to beat."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from maid_torch.imaging.apply.restorer import Plane, Restorer
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.files.picture import Scale
from maid_torch.imaging.metrics import psnr, ssim
from maid_torch.imaging.noise import gaussian_noise
from maid_torch.imaging.regularizers import TotalVariation

_LOG_SMOOTHING = -6.5  # Less gains at most 0.01 dB on photographs, and solves more slowly.
_LOG_WEIGHTS = -6.5, -0.5  # Denoising wants about -2.7, and other operators less.
_LOG_TOLERANCE = 0.03


class Scores(NamedTuple):
    """Those of an image before and after it is restored, unclipped."""

    psnr_noisy: float
    psnr: float
    ssim_noisy: float
    ssim: float

    @classmethod
    def mean(cls, rows: Sequence["Scores"]) -> "Scores":
        return cls(*map(fmean, zip(*rows, strict=True)))


class Case(NamedTuple):
    """A clean ``(C, H, W)`` image, with the seed of its noise or else its real noisy version."""

    clean: Tensor
    seed: list[int]
    noisy: Tensor | None = None
    scale: Scale = Scale(0, 1)  # the units that the noisy one had
    iso: float | None = None


@dataclass(frozen=True)
class Judge:
    """Restores as ``restore`` would. With real noise, ``sigma`` may be left to be measured."""

    sigma: float | None
    noise: str = "auto"
    exact: bool = False

    @torch.no_grad()
    def __call__(self, model: Reconstruction, case: Case) -> Scores:
        operator, like = model.operator, next(model.parameters(), torch.empty(0))
        clean = case.clean[None].to(like)
        if case.noisy is None:
            assert self.sigma is not None
            restorer, clean = Restorer(model, self.sigma), operator.crop(clean)
            observed = operator.simulate(clean, gaussian_noise(self.sigma, case.seed))
            clean = operator.visible(clean)
        else:
            restorer = Restorer(model, self.sigma, self.noise, scale=case.scale, iso=case.iso)
            observed = case.noisy[None].to(like)
        restorer.exact = self.exact
        first = operator.visible(operator.first_guess(observed))
        image = restorer.marked(operator.with_holes(observed)[1][0])
        versions = first, restorer.restore([Plane(image)])[0][None]
        return Scores(
            *(
                metric(version.cpu().double(), clean.cpu().double()).item()
                for metric in (psnr, ssim)
                for version in versions
            )
        )


def total_variation(like: Reconstruction | None, sigma: float | None) -> Reconstruction:
    """Return isotropic total variation for the colours and the operator of ``like``."""
    channels = 1 if like is None else like.regularizer.channels
    regularizer = TotalVariation(channels=channels, sigma=sigma or 0.1).requires_grad_(False)
    regularizer.log_smoothing.fill_(_LOG_SMOOTHING)
    if like is None or like.operator.denoises:
        return Reconstruction(regularizer)
    return Reconstruction(regularizer, like.operator, like.damping or 1e-3)


def tune(model: Reconstruction, judge: Judge, cases: Sequence[Case]) -> float:
    """Give a total variation its best weight by mean PSNR, and return it over the noise level."""
    regularizer = model.regularizer
    assert isinstance(regularizer, TotalVariation)

    def loss(log_weight: float) -> float:
        regularizer.log_weight.fill_(log_weight)
        return -fmean(judge(model, case).psnr for case in cases)

    best = scipy.optimize.minimize_scalar(
        loss, bounds=_LOG_WEIGHTS, options={"xatol": _LOG_TOLERANCE}
    ).x
    regularizer.log_weight.fill_(best)
    return math.exp(best) * regularizer.scale / regularizer.sigma
