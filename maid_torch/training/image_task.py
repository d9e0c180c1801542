"""Learning to reconstruct images: the options, the data and the task that such problems share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from maid_torch.imaging import datasets
from maid_torch.imaging.datasets import Source
from maid_torch.imaging.files.sources import find_images
from maid_torch.imaging.losses import LossName, make_loss
from maid_torch.imaging.metrics import psnr
from maid_torch.imaging.noise import gaussian_noise
from maid_torch.imaging.operators import FourierSampling, check_adjoint
from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.imaging.regularizers.ridge import RidgeRegularizer
from maid_torch.imaging.restoration import solve
from maid_torch.problem import BilevelProblem
from maid_torch.training import figures
from maid_torch.training.config import Config
from maid_torch.training.task import Task


@dataclass
class ImageConfig(Config):
    """Options of the imaging problems."""

    default_sigma: ClassVar[float] = 0.1
    default_patches: ClassVar[int] = 25

    data: str | None = None
    """A folder of clean images, or kodak. By default, the photographs inside scikit-image."""
    download: bool = False
    """Fetch the Kodak images if they are not in the cache."""
    noisy: str | None = None
    """A folder of real noisy images, named like the clean ones, in place of simulated noise."""
    sigma: float | None = None
    """The level of the simulated noise, with 1 for white. By default 0.1."""
    color: bool = False
    """Learn a model of RGB images and not of grey ones."""
    patches: int | None = None
    """How many patches to train on. By default 25."""
    patch_size: int = 96
    """Their side in pixels."""
    resize: bool = False
    """Shrink each whole image to one patch, as the paper does. The model then fits that scale."""
    held_out: float = 0.2
    """The share of the files, the last in name order, that is kept out of training."""
    loss: LossName = "squared"
    """The upper loss."""
    closed_form: bool = True
    """Use the regulariser's tuned derivatives and not autograd's."""

    def validate(self) -> None:
        super().validate()
        self.require("sigma", self.sigma is None or 0 < self.sigma <= 1, "above 0 and at most 1")
        self.require(
            "patches", self.patches is None or 1 <= self.patches <= 10**6, "from 1 to 10^6"
        )
        self.require("patch_size", 8 <= self.patch_size <= 4096, "from 8 to 4096")
        self.require("held_out", 0 <= self.held_out < 1, "at least 0 and below 1")
        self.require("data", self.data != "", "a folder or kodak")
        self.require("data", bool(self.data or not self.noisy), "the clean folder for `noisy`")
        self.require(
            "download", self.data == "kodak" or not self.download, "off without data kodak"
        )
        self.require("sigma", not (self.sigma and self.noisy), "unset with `noisy`")
        self.require("patches", not (self.patches and self.resize), "unset with `resize`")
        if self.data not in (None, "kodak"):
            self.data = str(Path(self.data).expanduser().absolute())
        if self.noisy:
            self.noisy = str(Path(self.noisy).expanduser().absolute())
        else:
            self.sigma = self._noise_level
        if not self.resize:
            self.patches = self._patch_count

    @property
    def _noise_level(self) -> float:
        return self.sigma or self.default_sigma

    @property
    def _patch_count(self) -> int:
        return self.patches or self.default_patches


@dataclass(frozen=True)
class Images:
    """The data of a run, on its device and in its precision.

    Attributes:
        clean: The training patches, shape ``(N, C, side, side)``.
        noisy: Their real noisy versions, or ``None`` where noise is to be simulated.
        held_out: For each held-out image, the clean one and then any real noisy one.
        sigma: The noise level: as configured, or measured on the real pairs.
        note: What these images are, in words.
    """

    clean: Tensor
    noisy: Tensor | None
    held_out: list[Tensor]
    sigma: float
    note: str

    @property
    def channels(self) -> int:
        return self.clean.shape[1]


def load_images(config: ImageConfig) -> Images:
    """Read and check every file, and cut the patches."""
    paths = find_images(config.data, config.download)
    sources = datasets.pair(paths, Path(config.noisy)) if config.noisy else list(map(Source, paths))
    training, held_out = datasets.split(sources, config.held_out)
    origin = config.data or "the photographs that ship with scikit-image, as no --data was given"
    others = f"{len(held_out)} held out"
    side, channels = config.patch_size, 3 if config.color else 1
    fits = side
    if not held_out and config.data:
        held_out, fits = datasets.split(list(map(Source, find_images(None))), 0.4)[1], 1
        others = "none held out, so photographs from scikit-image stand in for those"

    if config.resize:
        patches = torch.stack([source.read(channels, side) for source in training], 1)
        tests = [source.read(channels, side) for source in held_out]
    else:
        patches = datasets.cut_patches(training, config._patch_count, side, channels, config.seed)
        tests = datasets.cut_centres(held_out, fits, channels)
    sigma = config._noise_level
    if config.noisy and not (sigma := (patches[1] - patches[0]).square().mean().sqrt().item()):
        raise ValueError(f"The images in {config.noisy} equal the clean ones: there is no noise.")

    note = (
        f"Training on {patches.shape[1]} {'resized images' if config.resize else 'patches'} of "
        f"{side}×{side} with {'real' if config.noisy else 'simulated'} noise of level {sigma:.3g}, "
        f"from {origin} ({len(training)} files; {others})."
    )
    place = partial(torch.Tensor.to, device=config.device, dtype=getattr(torch, config.dtype))
    noisy = place(patches[1]) if config.noisy else None
    return Images(place(patches[0]), noisy, list(map(place, tests)), sigma, note)


def image_task(
    config: ImageConfig,
    images: Images,
    model: Reconstruction,
    *,
    penalty: Callable[[], Tensor] | None = None,
) -> Task:
    """Return the task of learning ``model`` so that it restores ``images``."""
    clean, operator = images.clean, model.operator
    model.to(clean)
    check_adjoint(operator, clean[:1])
    with torch.no_grad():
        observed = images.noisy
        if observed is None:
            observed = operator.simulate(clean, gaussian_noise(images.sigma, config.seed))
        start = operator.first_guess(observed)
    loss = make_loss(config.loss, clean)
    problem = BilevelProblem(
        model,
        loss,
        start,
        (observed, clean),
        mu=model.mu,
        upper_lipschitz=loss.lipschitz,
        upper_convex=loss.convex,
        penalty=penalty,
        closed_form=config.closed_form,
    )
    notes = [images.note]
    if not loss.proven:
        notes.append(
            f"The {config.loss} loss has no proven Lipschitz constant: its interval is an estimate."
        )
    report = partial(_report, model, images, config.seed)
    name = Path(config.data).name if config.data else "scikit-image"
    return Task(model, problem, data_name=name, notes=notes, report=report)


@torch.no_grad()
def _report(
    model: Reconstruction, images: Images, seed: int, folder: Path
) -> tuple[dict[str, Any], str]:
    """Restore the held-out images, and draw them and what was learned."""
    operator, rows, results = model.operator, [], {}
    if isinstance(model.regularizer, RidgeRegularizer):
        figures.draw_ridges(model.regularizer, folder / "kernels.png")
    if isinstance(operator, FourierSampling):
        pattern = operator.weights(*images.clean.shape[2:])
        figures.draw_pattern(pattern, folder / "pattern.png")
        results["density"] = (pattern > 0).float().mean().item()
    for index, pair in enumerate(images.held_out):
        # Operators of the user's own may take only the size that they were trained on.
        side = None if operator.any_size else images.clean.shape[-1]
        pair = operator.crop(pair[..., :side, :side])
        clean, observed = pair[:1], pair[1:]
        if not len(observed):
            observed = operator.simulate(clean, gaussian_noise(images.sigma, [seed, 2, index]))
        rows.append((clean, operator.first_guess(observed), solve(model, observed)))
    if not rows:
        return results, "No image was held out, so there is no PSNR to report."
    scores = [[psnr(x, clean).item() for x in (noisy, restored)] for clean, noisy, restored in rows]
    figures.draw_images(rows, scores, folder / "images.png")
    before, after = (sum(column) / len(scores) for column in zip(*scores, strict=True))
    line = f"Held-out PSNR: noisy {before:.2f} dB, restored {after:.2f} dB ({len(rows)} images)."
    return results | {"psnr_noisy": before, "psnr_restored": after}, line
