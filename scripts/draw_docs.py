"""Draw the manual's pictures, or those that are named. ``denoising`` needs the bm3d package."""

import runpy
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data
import torch
from benchmarks.denoising import block_matching
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from skimage.transform import iradon, radon, rescale
from torch.func import functional_call

from maid_torch import MAIDOptimizer, load_model, restore
from maid_torch.cli import main
from maid_torch.imaging.files.picture import with_channels
from maid_torch.imaging.metrics import psnr
from maid_torch.imaging.noise import gaussian_noise
from maid_torch.outer.history import Course
from maid_torch.training.figures import draw_curve, draw_losses, draw_thresholds, save, show

ROOT = Path(__file__).parents[1]


def example(name: str) -> dict[str, Any]:
    return runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")


def command(*words: object) -> None:
    if main(list(map(str, words))):
        raise RuntimeError("The command failed.")


def plot() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    return figure, figure.subplots()


def show_scored(panels: list[Axes], images: dict[str, torch.Tensor], clean: torch.Tensor) -> None:
    for axes, (name, image) in zip(panels, images.items(), strict=True):
        show(axes, image, f"{name}, {psnr(image[None], clean[None]).item():.2f} dB")


def default_run() -> None:
    clean = torch.tensor(skimage.data.camera() / 255).float()[None, 60:316, 140:396]
    noisy = gaussian_noise(0.1, 0)(clean)
    with tempfile.TemporaryDirectory() as folder:
        command("train", "foe", "--out", folder)
        saved = torch.load(Path(folder, "checkpoint.pt"))
        state, points = saved["optimizer"]["maid"], saved["validation"]["points"]
        images = {"noisy": noisy, "restored": restore(folder, noisy, sigma=0.1)}
    figure = Figure(figsize=(13, 3.3), layout="constrained")
    *frames, curve, held_out = figure.subplots(1, 4, width_ratios=(1, 1, 1.4, 1))
    show_scored(frames, images, clean)
    steps = [record for record in state["history"] if record["step_size"]]
    draw_losses(curve, steps, Course(*state["course"]))
    draw_curve(held_out, points, "held-out crops")
    save(figure, ROOT / "docs/images/default-run.png")


def measurements() -> None:
    """The clock was photographed while the camera moved sideways, by about 36 pixels."""
    blurred = skimage.data.clock()[40:260, 90:330] / 255
    phantom = rescale(skimage.data.shepp_logan_phantom(), 0.64)
    degrees = np.linspace(0, 180, 30, endpoint=False)
    views = radon(phantom, degrees).T
    views += 0.003 * views.max() * np.random.default_rng(0).standard_normal(views.shape)
    with tempfile.TemporaryDirectory() as name:
        folder, out = Path(name), Path(name, "out")
        for file, values in {"clock": blurred, "kernel": np.ones((1, 36)), "scan": views}.items():
            np.save(folder / file, values)
        kernel = "--kernel", folder / "kernel.npy", "--weight", 0.1
        command("restore", "photo-grey", folder / "clock.npy", *kernel, "--out", out)
        command("reconstruct", "ct", folder / "scan.npy", "--out", out)
        sharp, scan = np.load(out / "clock.npy"), np.load(out / "scan.npy")
    images = [
        ("a photograph from a moving camera", blurred),
        ("with photo-grey", sharp),
        ("30 views, filtered back-projection", 2 * iradon(views.T, degrees, filter_name="hann")),
        ("with photo-grey", 2 * scan),
    ]
    figure = Figure(figsize=(10.8, 2.9), layout="constrained")
    panels = figure.subplots(1, 4, width_ratios=(12, 12, 11, 11))
    for axes, (title, image) in zip(panels, images, strict=True):
        show(axes, torch.tensor(image)[None], title)
    save(figure, ROOT / "docs/images/measurements.png")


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
    show_scored(others, images, clean)
    save(figure, ROOT / "docs/images/denoising.png")


def thresholds() -> None:
    clean = torch.tensor(skimage.data.camera() / 255).float()[None, 60:316, 140:396]
    noisy = gaussian_noise(0.1, 0)(clean)
    with torch.no_grad():
        (found,) = load_model("photo-grey-adaptive").prepare(noisy[None])
    draw_thresholds([(noisy, found[0])], ROOT / "docs/images/thresholds.png")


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
    figure, axes = plot()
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
    figure, axes = plot()
    figure.colorbar(axes.contourf(widths, penalties, losses, 20), label="validation error")
    axes.plot(*zip(*path, strict=True), "wo-", markersize=4)
    axes.plot(*path[-1], "r*", markersize=14)
    axes.set(xlabel="logarithm of the bandwidth", ylabel="logarithm of the penalty")
    save(figure, ROOT / "docs/images/kernel.png")


def network() -> None:
    names, grid = example("small_network"), torch.linspace(-2, 2, 200).double()[:, None]
    figure, axes = plot()
    axes.plot(*names["training"], ".", color="0.5", label="training data")
    for key, label in (("first", "with the first decay"), ("last", "with the learned decay")):
        axes.plot(grid, functional_call(names["network"], names[key], grid), label=label)
    axes.legend()
    save(figure, ROOT / "docs/images/network.png")


def data_loader() -> None:
    names = example("data_loader")
    noisy, clean = (values[:1] for values in names["test"])
    figure = Figure(figsize=(9, 3), layout="constrained")
    curve, signal = figure.subplots(1, 2)
    curve.plot(*zip(*names["curve"], strict=True), ".-")
    curve.set(xlabel="work", ylabel="test loss")
    signal.plot(clean[0], color="0.7", linewidth=4, label="clean")
    signal.plot(noisy[0], "k.", markersize=3, label="noisy")
    signal.plot(
        names["argmin"](names["lower"], noisy, (noisy, clean))[0].detach(), label="smoothed"
    )
    signal.legend()
    save(figure, ROOT / "docs/images/data-loader.png")


def few_shot() -> None:
    names = example("few_shot_layer")
    sines(names, names["predict"](*names["test"]), "few-shot")


def imaml() -> None:
    names = example("imaml_sines")
    sines(names, names["predict"](names["adapt"](*names["test"]), names["test"][0]), "imaml")


def tgv() -> None:
    names, figure = example("exact_tgv"), Figure(figsize=(10.4, 2.9), layout="constrained")
    titles = {"noisy": "noisy", "first": "first weights", "last": "learned"}
    first, *others = figure.subplots(1, 4)
    show(first, clean := names["clean"][None], "clean")
    show_scored(others, {title: names[key][None] for key, title in titles.items()}, clean)
    save(figure, ROOT / "docs/images/tgv.png")


def sines(names: dict[str, Any], fits: torch.Tensor, picture: str) -> None:
    waves = (values.detach()[:3].flatten(1) for values in (*names["test"], fits))
    figure, shots = Figure(figsize=(9, 2.8), layout="constrained"), names["SHOTS"]
    for axes, x, y, fit in zip(figure.subplots(1, 3), *waves, strict=True):
        axes.plot(x.sort().values, y[x.argsort()], color="0.7", linewidth=4, label="a new task")
        axes.plot(x.sort().values, fit[x.argsort()], label="the fit")
        axes.plot(x[:shots], y[:shots], "ko", label="the points that it saw")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, ROOT / f"docs/images/{picture}.png")


def module() -> None:
    names = example("module_penalties")
    figure, axes = plot()
    axes.barh(names["load_wine"]().feature_names, names["log_decays"].detach().exp(), log=True)
    axes.set(xlabel="learned weight decay")
    save(figure, ROOT / "docs/images/module.png")


def elastic_net() -> None:
    names, places = example("weighted_elastic_net"), np.arange(10)
    names["log_weights"].data.fill_(-3.0)
    figure, axes = plot()
    axes.bar(places - 0.2, names["problem"].solve(1e-8).x, 0.4, label="with equal weights")
    axes.bar(places + 0.2, names["x"], 0.4, label="with the learned weights")
    axes.set_xticks(places, names["load_diabetes"]().feature_names)
    axes.set(xlabel="feature", ylabel="coefficient")
    axes.legend()
    save(figure, ROOT / "docs/images/elastic-net.png")


def groups() -> None:
    names = example("sparse_group_lasso")
    figure, axes = plot()
    axes.bar(range(60), names["truth"], color="0.8", label="the truth")
    axes.plot(names["first"], "x", label="with equal weights")
    axes.plot(names["last"], ".", label="with the learned weights")
    axes.set(xlabel="feature, in groups of ten", ylabel="coefficient")
    axes.legend()
    save(figure, ROOT / "docs/images/groups.png")


def completion() -> None:
    names, figure = example("matrix_completion"), Figure(figsize=(7.5, 2.8), layout="constrained")
    seen = names["noisy"].where(names["seen"], torch.nan)
    matrices = {"seen": seen, "completed": names["last"], "the truth": names["truth"]}
    for axes, (title, matrix) in zip(figure.subplots(1, 3), matrices.items(), strict=True):
        axes.imshow(matrix, vmin=-2.5, vmax=2.5)
        axes.set(title=title, xticks=[], yticks=[])
    save(figure, ROOT / "docs/images/completion.png")


def banded() -> None:
    figure, axes = plot()
    logs = np.log10(example("banded_ridge")["banded"].penalties_.T)
    figure.colorbar(axes.imshow(logs, aspect="auto"), label="log₁₀ of the penalty")
    axes.set(xlabel="target", ylabel="band", yticks=range(4))
    save(figure, ROOT / "docs/images/banded.png")


def additive() -> None:
    names, figure = example("additive_model"), Figure(figsize=(9, 2.6), layout="constrained")
    grid = np.linspace(0, 1, 200)[:, None].repeat(4, 1)
    truths = names["true_curves"](grid) - names["true_curves"](names["features"]).mean(0)
    curves = zip(truths.T, names["model"].curves(grid).T, strict=True)
    for axes, (truth, fit) in zip(figure.subplots(1, 4, sharey=True), curves, strict=True):
        axes.plot(grid[:, 0], truth, color="0.7", linewidth=4, label="the truth")
        axes.plot(grid[:, 0], fit, label="the fit")
    axes.legend()
    save(figure, ROOT / "docs/images/additive.png")


def pde() -> None:
    names, (figure, axes) = example("pde_coefficient"), plot()
    axes.plot(
        names["middles"], names["true_log_k"].exp(), color="0.7", linewidth=4, label="the truth"
    )
    axes.plot(names["middles"], names["log_k"].detach().exp(), label="learned")
    axes.set(xlabel="place", ylabel="conductivity")
    axes.legend()
    save(figure, ROOT / "docs/images/pde.png")


def cleaning() -> None:
    names = example("data_cleaning")
    weights, wrong = names["logits"].detach().sigmoid(), names["wrong"]
    figure, axes = plot()
    axes.hist([weights[~wrong], weights[wrong]], 10, label=["right labels", "wrong labels"])
    axes.set(xlabel="learned weight", ylabel="samples")
    axes.legend()
    save(figure, ROOT / "docs/images/cleaning.png")


def lightning() -> None:
    torch.manual_seed(0)
    trained = example("lightning_module")["module"]
    learned = trained.problem.solve(1e-4).x[0].clone()
    trained.log_weight.data.fill_(-3.0)
    figure, axes = plot()
    axes.plot(trained.clean[0], color="0.7", linewidth=4, label="the clean signal")
    axes.plot(trained.problem.solve(1e-4).x[0], linewidth=1, label="with the first weight")
    axes.plot(learned, label="with the learned weight")
    axes.legend()
    save(figure, ROOT / "docs/images/lightning.png")


def from_scratch() -> None:
    names, (figure, axes) = example("maid_from_scratch"), plot()
    runs = {"the library": names["optimizer"].history, "from scratch": names["ours"]}
    for (name, steps), style in zip(runs.items(), ("o", "."), strict=True):
        axes.plot(range(5, len(steps) + 1), [s["loss"] for s in steps[4:]], style, label=name)
    axes.set(xlabel="step", ylabel="loss")
    axes.legend()
    save(figure, ROOT / "docs/images/from-scratch.png")


def adam() -> None:
    figure, axes = plot()
    for name, curve in example("adam_on_hypergradients")["curves"].items():
        axes.loglog(*zip(*curve, strict=True), label={"adam": "Adam", "maid": "MAID"}[name])
    axes.set(xlabel="work", ylabel="loss")
    axes.legend()
    save(figure, ROOT / "docs/images/adam.png")


if __name__ == "__main__":
    imaging = default_run, denoising, thresholds, measurements
    examples = ridge, module, elastic_net, kernel, network, few_shot, cleaning, lightning
    others = groups, completion, banded, additive, pde, data_loader, from_scratch, adam, tgv, imaml
    pictures = {draw.__name__: draw for draw in (*imaging, *examples, *others)}
    for name in sys.argv[1:] or pictures:
        pictures[name]()
