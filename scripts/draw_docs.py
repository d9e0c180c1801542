"""Draw the README's and the tutorial's pictures. The first needs the ``bm3d`` package."""

import runpy
from pathlib import Path

import skimage.data
import torch
from benchmarks.denoising import block_matching
from matplotlib.figure import Figure

from maid_torch import MAIDOptimizer, restore
from maid_torch.imaging.files.picture import with_channels
from maid_torch.imaging.metrics import psnr
from maid_torch.imaging.noise import gaussian_noise
from maid_torch.training.figures import save, show

ROOT = Path(__file__).parents[1]


def denoising() -> None:
    photograph = torch.tensor(skimage.data.astronaut() / 255).permute(2, 0, 1).float()
    clean = with_channels(photograph, 1)[:, 20:276, 90:346]
    noisy = gaussian_noise(0.1, 0)(clean)
    images = {
        "noisy": noisy,
        "BM3D": block_matching(noisy, 0.1),
        "photo-grey": restore("photo-grey", noisy, sigma=0.1),
    }
    figure = Figure(figsize=(10.4, 2.9), layout="constrained")
    first, *others = figure.subplots(1, 4)
    show(first, clean, "clean")
    for axes, (name, image) in zip(others, images.items(), strict=True):
        show(axes, image, f"{name}, {psnr(image[None], clean[None]).item():.2f} dB")
    save(figure, ROOT / "docs/images/denoising.png")


def ridge() -> None:
    names = runpy.run_path(str(ROOT / "examples/ridge_cross_validation.py"))
    theta, problem = names["log_penalty"], names["problem"]

    def point(value: float) -> tuple[float, float]:
        theta.data.fill_(value)
        return theta.exp().item(), problem.solve(1e-6).loss

    curve = [point(value) for value in torch.linspace(-9, 2.5, 60).tolist()]
    path, optimizer = [point(2.0)], MAIDOptimizer([theta])
    while not optimizer.done:
        loss = optimizer.step(lambda: problem.solve(optimizer.eps))
        path.append((theta.exp().item(), loss.item()))
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.semilogx(*zip(*curve, strict=True), color="0.6", label="the error at every penalty")
    axes.semilogx(*zip(*path, strict=True), "o", label="the start, and each step")
    axes.semilogx(*path[-1], "*", markersize=16, label="the result")
    axes.set(xlabel="penalty", ylabel="cross-validation error")
    axes.legend()
    save(figure, ROOT / "docs/images/ridge.png")


if __name__ == "__main__":
    denoising()
    ridge()
