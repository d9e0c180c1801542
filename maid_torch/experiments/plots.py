"""The paper's kinds of figure."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor

from maid_torch.experiments.runs import Result
from maid_torch.experiments.tables import label
from maid_torch.training.figures import fits_log_scale, save, show

Curve = Sequence[Sequence[float]]
"""Pairs of the work and a value, which holds until the next."""

_COLOURS = {"maid": "black", "maid-paper": "C0", "fixed": "C1", "dfols": "C5"}
_COLOURS |= {
    "hoag-geometric": "C2",
    "hoag-quadratic": "C3",
    "hoag-cubic": "C4",
    "hoag-fitted": "C6",
}
_OTHER_COLOURS = "C9", "C8", "C7", "navy", "magenta", "gold"
_DIVERGED = 100  # The loss is drawn up to this many times its highest start.


def spread(curves: Sequence[Curve]) -> NDArray[np.float64]:
    """Return the work, and there the least, the median and the largest value of the curves."""
    arrays = [np.array(curve, dtype=float).T for curve in curves]
    work = np.unique(np.concatenate([each[0] for each in arrays]))
    work = work[work >= max(each[0, 0] for each in arrays)]
    values = [each[1, np.searchsorted(each[0], work, "right") - 1] for each in arrays]
    return np.array([work, np.min(values, 0), np.median(values, 0), np.max(values, 0)])


def draw_comparison(title: str, results: Sequence[Result], path: Path) -> None:
    """Draw the loss, ε and the step size against work, with the median and range of the seeds."""
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    loss, eps, size = figure.subplots(1, 3)
    runs, others = defaultdict(list), cycle(_OTHER_COLOURS)
    for result in results:
        runs[label(result["row"])].append(result)
    seen, names = list[str](), []
    for name, seeds in runs.items():
        method = seeds[0]["row"]["method"]
        colour = _COLOURS.get(method) or next(others)
        style = {"color": colour, "ls": ("-", "--", ":")[seen.count(method) % 3], "lw": 1.3}
        seen.append(method)
        names.append(name + " (restarted)" * any(result["row"]["restarts"] for result in seeds))
        _draw_spread(loss, [_losses(result) for result in seeds], style)
        for axes, key in ((eps, "eps"), (size, "step_size")):
            curves = [[(r["work"], r[key]) for r in s["history"] if key in r] for s in seeds]
            if all(curves):
                _draw_spread(axes, curves, style)
    above = " above the optimum" * (results[0]["optimal_loss"] is not None)
    loss.set_title(f"{title}: loss{above}", parse_math=False)
    eps.set_title("Accuracy ε reached")
    size.set_title("Step size")
    most = max(1.0, *(result["row"]["work"] for result in results))
    for axes in (loss, eps, size):
        axes.set_xscale("symlog", linthresh=10, linscale=0.3)  # The start is at no work.
        axes.set(xlabel="work", xlim=(0, most), yscale="log" if fits_log_scale(axes) else "linear")
        axes.grid(alpha=0.3)
    if loss.get_yscale() == "log":
        start = max(_losses(result)[0][1] for result in results)
        loss.set_ylim(top=min(loss.get_ylim()[1], _DIVERGED * start))
    count = max(map(len, runs.values()))
    heading = f"median and range of {count} seeds" if count > 1 else None
    legend = figure.legend(
        loss.lines, ["?"] * len(names), loc="outside right center", fontsize=8, title=heading
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    save(figure, path, dpi=80)


def _losses(result: Result) -> Curve:
    curve = [*result["curve"], (result["row"]["work"], result["curve"][-1][1])]
    if (optimum := result["optimal_loss"]) is None:
        return curve
    return [(work, max(loss - optimum, 1e-16 * abs(optimum))) for work, loss in curve]


def _draw_spread(axes: Axes, curves: Sequence[Curve], style: Mapping[str, Any]) -> None:
    work, low, median, high = spread(curves)
    axes.plot(work, median, drawstyle="steps-post", **style)
    if len(curves) > 1:
        axes.fill_between(work, low, high, step="post", color=style["color"], alpha=0.15, lw=0)


def draw_interval(result: Result, path: Path) -> None:
    """Draw the computed loss and its interval, as offsets from the exact loss at every step."""
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    pairs = list(zip(result["history"], result["curve"][1:], strict=True))
    axes, steps = figure.subplots(), range(1, len(pairs) + 1)
    low, computed, high = (
        [record[key] - exact for record, (_, exact) in pairs]
        for key in ("loss_lower", "loss", "loss_upper")
    )
    axes.fill_between(steps, low, high, alpha=0.3, label="interval")
    axes.plot(steps, computed, ".", ms=2, label="computed loss")
    axes.axhline(0, color="black", lw=1, label="exact loss")
    axes.set_yscale("symlog", linthresh=1e-3)
    axes.set(
        title=label(result["row"]), xlabel="iteration", ylabel="less the exact loss", xscale="log"
    )
    axes.legend(loc="upper right")
    save(figure, path, dpi=80)


def draw_restored(images: Mapping[str, Tensor], path: Path, columns: int = 4) -> None:
    """Draw versions of one image under their titles."""
    rows = math.ceil(len(images) / columns)
    figure = Figure(figsize=(2.6 * columns, 2.85 * rows), layout="constrained")
    for index, (title, image) in enumerate(images.items(), 1):
        show(axes := figure.add_subplot(rows, columns, index), image, title)
        axes.title.set_parse_math(False)
    save(figure, path, dpi=80)
