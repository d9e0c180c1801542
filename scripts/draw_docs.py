"""Draw the manual's pictures, or those that are named. ``denoising`` needs the bm3d package."""

import runpy
import sys
from pathlib import Path
from typing import Any

import skimage.data
import torch
from benchmarks.denoising import block_matching
from matplotlib.figure import Figure
from torch.func import functional_call

from maid_torch import MAIDOptimizer, restore
from maid_torch.imaging.files.picture import with_channels
from maid_torch.imaging.metrics import psnr
from maid_torch.imaging.noise import gaussian_noise
from maid_torch.training.figures import save, show

ROOT = Path(__file__).parents[1]


def example(name: str) -> dict[str, Any]:
    return runpy.run_path(str(ROOT / f"examples/{name}.py"))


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
    names = example("ridge_cross_validation")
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


def kernel() -> None:
    names = example("kernel_bandwidth")
    thetas, problem = (names["log_bandwidth"], names["log_penalty"]), names["problem"]

    def loss(*values: float) -> float:
        for theta, value in zip(thetas, values, strict=True):
            theta.data.fill_(value)
        return float(problem.solve(1e-4).loss)

    widths, penalties = torch.linspace(-0.5, 3.5, 25).tolist(), torch.linspace(-4, 2, 25).tolist()
    losses = [[loss(width, penalty) for width in widths] for penalty in penalties]
    loss(0.0, 0.0)
    path, optimizer = [(0.0, 0.0)], MAIDOptimizer(thetas, tolerance=1e-3)
    while not optimizer.done:
        optimizer.step(lambda: problem.solve(optimizer.eps))
        path.append((thetas[0].item(), thetas[1].item()))
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.contourf(widths, penalties, losses, 20), label="validation error")
    axes.plot(*zip(*path, strict=True), "wo-", markersize=4)
    axes.plot(*path[-1], "r*", markersize=14)
    axes.set(xlabel="logarithm of the bandwidth", ylabel="logarithm of the penalty")
    save(figure, ROOT / "docs/images/kernel.png")


def network() -> None:
    names, grid = example("small_network"), torch.linspace(-2, 2, 200).double()[:, None]
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(*names["training"], ".", color="0.5", label="training data")
    for key, label in (("first", "with the first decay"), ("last", "with the learned decay")):
        axes.plot(grid, functional_call(names["network"], names[key], grid), label=label)
    axes.legend()
    save(figure, ROOT / "docs/images/network.png")


def few_shot() -> None:
    names = example("few_shot_layer")
    inputs, targets = (values[:3] for values in names["test"])
    figure, shots = Figure(figsize=(9, 2.8), layout="constrained"), names["SHOTS"]
    fits = names["predict"](inputs, targets).detach()
    for axes, x, y, fit in zip(figure.subplots(1, 3), inputs[..., 0], targets, fits, strict=True):
        axes.plot(x.sort().values, y[x.argsort()], color="0.7", linewidth=4, label="a new task")
        axes.plot(x.sort().values, fit[x.argsort()], label="the fit")
        axes.plot(x[:shots], y[:shots], "ko", label="the points that it saw")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, ROOT / "docs/images/few-shot.png")


if __name__ == "__main__":
    pictures = {draw.__name__: draw for draw in (denoising, ridge, kernel, network, few_shot)}
    for name in sys.argv[1:] or pictures:
        pictures[name]()
