"""The figures of a run."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from maid_torch.imaging.regularizers.ridge import RidgeRegularizer
from maid_torch.outer.history import StepRecord
from maid_torch.runtime.files import write_atomically

_MAX_ROWS = 4
_MARGIN = 0.1
_RESPONSES = 6  # Potentials are drawn out to this many times the noise level.


def save(figure: Figure, path: Path, dpi: int = 110) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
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


def draw_history(history: Sequence[StepRecord], path: Path) -> None:
    """Draw the loss with its interval, ε and the step size against work."""
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    loss, eps, size = figure.subplots(1, 3, sharex=True)
    work = [record["work"] for record in history]
    low, high = [r["loss_lower"] for r in history], [r["loss_upper"] for r in history]
    loss.fill_between(work, low, high, alpha=0.3, label="interval that holds the exact loss")
    loss.plot(work, [record["loss"] for record in history], ".-", label="computed loss")
    loss.legend()
    later = [value for value in (history[0]["loss"], *low[1:], *high[1:]) if math.isfinite(value)]
    if later and (margin := _MARGIN * (max(later) - min(later))):
        loss.set_ylim(min(later) - margin, max(later) + margin)  # The first interval may be vast.
    eps.plot(work, [record["eps"] or math.nan for record in history], ".-")
    size.plot(work, [record["step_size"] for record in history], ".-")
    for axes, title in ((loss, "Loss"), (eps, "Lower-level accuracy ε"), (size, "Step size")):
        scale = "log" if axes is not loss and fits_log_scale(axes) else "linear"
        axes.set(title=title, xlabel="work", yscale=scale)
        axes.grid(alpha=0.3)
    save(figure, path)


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
    count = min(_MAX_ROWS, len(rows))
    figure = Figure(figsize=(9, 3.15 * count))
    margins = {"left": 0.01, "right": 0.99, "bottom": 0.01 / count, "top": 1 - 0.09 / count}
    grid = figure.subplots(
        count, 3, squeeze=False, gridspec_kw=margins | {"wspace": 0.03, "hspace": 0.11}
    )
    for line, images in zip(grid, rows, strict=False):
        for axes, (title, image) in zip(line, images.items(), strict=True):
            show(axes, image, title)
    save(figure, path)
