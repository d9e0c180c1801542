"""The figures of a run."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor

from maid_torch.imaging.regularizers.ridge import RidgeRegularizer
from maid_torch.outer.history import Course, StepRecord
from maid_torch.runtime.files import write_atomically
from maid_torch.training.validation import Curve, Point, figure_names

MAX_ROWS = 4
_MARGIN = 0.1
_THRESHOLDS = 10  # Their colours reach this far on either side of one.
_WINDOW = 0.3  # of the minibatches so far
_RESPONSES = 6  # Potentials are drawn out to this many times the noise level.


def save(figure: Figure, path: Path, dpi: int = 110) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    write_atomically(path, buffer.getbuffer())


def fits_log_scale(axes: Axes) -> bool:
    """Whether something is drawn, and no line would vanish. A run may end without a step."""
    lines = [points for line in axes.lines if len(points := np.asarray(line.get_xydata()))]
    return bool(lines) and all((points > 0).all(1).any() for points in lines)


def show(
    axes: Axes,
    image: Tensor,
    title: str = "",
    extent: tuple[float, float, float, float] | None = None,
) -> None:
    """Draw a ``(C, H, W)`` image with values from 0 to 1."""
    pixels = image.detach().cpu().clamp(0, 1).permute(1, 2, 0).squeeze(2).numpy()
    axes.imshow(pixels, cmap="gray", vmin=0, vmax=1, extent=extent)
    axes.set_title(title, fontsize=9)
    axes.set_axis_off()


def draw_history(
    history: Sequence[StepRecord],
    path: Path,
    course: Course | None = None,
    curve: Curve | None = None,
) -> None:
    """Draw the loss with its intervals, the held-out curve, ε and the step size against work."""
    widths = {"LL": 6.0, "VV": 4.5 * bool(curve), "ES": 3.6 * (len(history) > 1)}
    widths = {column: width for column, width in widths.items() if width}
    figure = Figure(figsize=(max(7.5, sum(widths.values())), 4.6), layout="constrained")
    mosaic = ";".join(map("".join, zip(*widths, strict=True)))
    panels = figure.subplot_mosaic(mosaic, sharex=True, width_ratios=list(widths.values()))
    if curve:
        draw_curve(panels["V"], curve.points, curve.validation.data, curve.earlier)
    draw_losses(panels["L"], history, course or Course())
    work = [record["work"] for record in history]
    for name, title, values in (
        ("E", "Lower-level accuracy ε", [record["eps"] or math.nan for record in history]),
        ("S", "Step size", [record["step_size"] for record in history]),
    ):
        if axes := panels.get(name):
            axes.plot(work, values, ".-")
            scale = "log" if fits_log_scale(axes) else "linear"
            axes.set(title=title, xlabel="work" * (name == "S"), yscale=scale)
            axes.grid(alpha=0.3)
    save(figure, path)


def draw_curve(
    axes: Axes, points: Sequence[Point], data: str, earlier: Point | None = None
) -> None:
    """Draw the first figure of the points, and mark an ``earlier`` one whose model is kept."""
    name = figure_names(points[0])[0]
    work, values, accepted = np.array([(p["work"], p[name], p["accepted"]) for p in points]).T
    axes.plot(work, values, ".-", color="0.6", label=None if accepted.all() else "proposed")
    axes.plot(work[accepted > 0], values[accepted > 0], "o", markersize=5, label="accepted")
    if earlier:
        axes.plot(earlier["work"], earlier[name], "*", markersize=14, label="model.pt")
    label = name.replace("psnr", "PSNR").replace("ssim", "SSIM")
    axes.set_title(f"{label} on {data}", parse_math=False)
    axes.set_xlabel("work")
    axes.legend(loc="lower right")
    axes.grid(alpha=0.3)


def draw_losses(axes: Axes, history: Sequence[StepRecord], course: Course) -> None:
    """Draw the minibatches' losses faintly, and on top the start and each step's interval."""
    rows = [(r["work"], r["loss"], r["loss_lower"], r["loss_upper"]) for r in history]
    if course.first:
        rows.insert(
            0, (min(rows[0][0], course.rounds[0][0]) if course.rounds else 0, *course.first)
        )
    work, loss, low, high = np.array(rows).T
    shown = [loss[0], min(high[0], 1.2 * loss[0]), *low[1:], *high[1:]]  # The first may be vast.
    if course.rounds:
        places = np.concatenate([np.linspace(a, b, len(v)) for a, b, v in course.rounds])
        means = _running_mean(np.concatenate([losses for *_, losses in course.rounds]))
        axes.plot(places, means, color="0.6", linewidth=1, label="minibatches (running mean)")
        shown.append(means[len(means) // 2 :].min())
    kind = "proved" if all(record["proved"] for record in history) else "estimated"
    axes.vlines(work, low, high, linewidth=6, alpha=0.4, label=f"{kind} interval of the exact loss")
    axes.plot(work, loss, "o" if course.rounds else "o-", markersize=5, label="loss on all samples")
    axes.set(title="Training loss", xlabel="work")
    axes.legend()
    axes.grid(alpha=0.3)
    shown = [value for value in shown if math.isfinite(value)]
    if shown and (margin := _MARGIN * (max(shown) - min(shown))):
        axes.set_ylim(min(shown) - margin, max(shown) + margin)


def _running_mean(values: NDArray[Any]) -> NDArray[Any]:
    """Smooth over a window that grows: at first the loss falls by more than the samples differ."""
    sums, ends = np.cumsum([0.0, *values]), np.arange(1, len(values) + 1)
    starts = (ends * (1 - _WINDOW)).astype(int)
    means: NDArray[Any] = (sums[ends] - sums[starts]) / (ends - starts)
    return means


def draw_ridges(regularizer: RidgeRegularizer, path: Path) -> None:
    """Draw the kernels, the weightiest first and each with its own contrast, and the potentials."""
    ridges, count = regularizer.ridges(), len(regularizer.kernels())  # Orientations count once.
    kernels, norms = ridges.kernels[:count], ridges.kernels.flatten(1).norm(dim=1)
    kernels, weights = kernels.cpu(), (ridges.gains * norms)[:count].cpu()
    columns = min(10, math.ceil(math.sqrt(1.5 * count)))
    rows = math.ceil(count / columns)
    width, height = columns + 4.6, max(3.4, 1.15 * rows + 0.4)
    figure = Figure(figsize=(width, height))
    # One pair of axes for all: a pair for each takes seconds to lay out.
    axes = figure.add_axes((0, 0, columns / width, 1 - 0.4 / height))
    for place, index in enumerate(weights.argsort(descending=True).tolist()):
        x, y = place % columns, 1.15 * (place // columns) + 0.2
        image = 0.5 + 0.5 * kernels[index] / kernels[index].abs().max()
        show(axes, image, extent=(x + 0.05, x + 0.95, y + 0.9, y))
        axes.text(x + 0.5, y - 0.04, f"{weights[index]:.1e}", ha="center", fontsize=9)
    axes.set(xlim=(0, columns), ylim=(1.15 * rows, 0), title="Kernels and their weights")

    responses = _RESPONSES * regularizer.sigma * torch.linspace(-1, 1, 401).to(norms)
    values = ridges.potential.value(norms.view(-1, 1, 1) * responses)[:, 0]
    values = ridges.gains[:, None] * (values - values[:, 200:201])
    axes = figure.add_axes(((columns + 0.9) / width, 0.55 / height, 3.5 / width, 1 - 0.95 / height))
    axes.plot(responses.cpu(), values[:count].T.cpu(), linewidth=1)
    axes.set(title="Potentials", xlabel="response to a kernel of norm 1")
    axes.grid(alpha=0.3)
    save(figure, path)


def draw_pattern(weights: Tensor, path: Path) -> None:
    """Draw a sampling pattern with the zero frequency in the middle."""
    figure = Figure(figsize=(4, 4.2), layout="constrained")
    title = f"Sampling pattern: {(weights > 0).float().mean().item():.1%} of the frequencies"
    show(figure.subplots(), torch.fft.fftshift(weights)[None], title)
    save(figure, path)


def draw_images(rows: Sequence[Mapping[str, Tensor]], path: Path) -> None:
    """Draw rows of three images under their titles."""
    count = min(MAX_ROWS, len(rows))
    figure = Figure(figsize=(9, 3.15 * count))
    margins = {"left": 0.01, "right": 0.99, "bottom": 0.01 / count, "top": 1 - 0.09 / count}
    grid = figure.subplots(
        count, 3, squeeze=False, gridspec_kw=margins | {"wspace": 0.03, "hspace": 0.11}
    )
    for line, images in zip(grid, rows, strict=False):
        for axes, (title, image) in zip(line, images.items(), strict=True):
            show(axes, image, title)
    save(figure, path)


def draw_thresholds(rows: Sequence[tuple[Tensor, Tensor]], path: Path) -> None:
    """Draw noisy images under the mean of their thresholds, and under those of one filter."""
    figure = Figure(figsize=(9.8, 3.15 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), 3, squeeze=False)
    for line, (image, thresholds) in zip(grid, rows, strict=True):
        levels, (height, width) = thresholds.log().cpu(), image.shape[1:]
        liveliest = levels[levels.flatten(1).std(1, correction=0).argmax()]
        maps = {"mean over the filters": levels.mean(0), "the filter that varies most": liveliest}
        show(line[0], image, "noisy")
        for axes, (title, values) in zip(line[1:], maps.items(), strict=True):
            show(axes, image, title, extent=(0, width, height, 0))
            shown = axes.imshow(
                values.exp().numpy(),
                cmap="RdBu",
                norm=LogNorm(1 / _THRESHOLDS, _THRESHOLDS),
                alpha=0.8,
                extent=(0, width, height, 0),
            )
    label = "threshold: low keeps, high smooths"
    figure.colorbar(shown, ax=grid, label=label, shrink=len(rows) ** -0.5, format="%g")
    save(figure, path)


def draw_pair(images: Mapping[str, Tensor], path: Path) -> None:
    """Draw two images side by side, under their titles."""
    figure = Figure(figsize=(10, 5.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 2), images.items(), strict=True):
        show(axes, image, title)
    save(figure, path)
