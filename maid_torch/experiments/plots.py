"""The paper's kinds of figure, and its table of time by phase."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from maid_torch.training.figures import fits_log_scale, save

Result = dict[str, Any]

_COLOURS = {"maid": "black", "maid-paper": "C0", "fixed": "C1", "dfols": "C5"}
_COLOURS |= {
    "hoag-geometric": "C2",
    "hoag-quadratic": "C3",
    "hoag-cubic": "C4",
    "hoag-fitted": "C6",
}
_PHASES = {
    "lower": "lower solver",
    "adjoint": "adjoint and z",
    "bound": "bound ω",
    "minibatch": "minibatches",
}
_DIVERGED = 100  # The loss is drawn up to this many times its highest start.


def label(row: dict[str, Any]) -> str:
    return str(row["method"]) + ("" if row["eps0"] is None else f", ε₀ = {row['eps0']:g}")


def draw_comparison(title: str, results: Sequence[Result], path: Path) -> None:
    """Draw the loss against work, and ε and the step size by iteration."""
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    loss, eps, size = figure.subplots(1, 3)
    optimum = results[0]["optimal_loss"]
    seen: list[str] = []
    for result in results:
        method, history = result["row"]["method"], result["history"]
        style = {
            "color": _COLOURS[method],
            "ls": ("-", "--", ":")[seen.count(method) % 3],
            "lw": 1.3,
        }
        seen.append(method)
        losses = result["exact"] or [record["loss"] for record in history]
        if optimum is not None:
            losses = [max(value - optimum, 1e-16 * optimum) for value in losses]
        loss.plot([r["work"] for r in history], losses, label=label(result["row"]), **style)
        steps = [record for record in history if record["step_size"] > 0]
        eps.plot([r["step"] for r in steps], [r["eps"] for r in steps], **style)
        size.plot([r["step"] for r in steps], [r["step_size"] for r in steps], **style)
    loss.set(title=f"{title}: loss" + " above the optimum" * (optimum is not None), xlabel="work")
    eps.set(title="Accuracy ε reached", xlabel="iteration")
    size.set(title="Step size", xlabel="iteration")
    for axes in (loss, eps, size):
        if fits_log_scale(axes):
            axes.set(xscale="log", yscale="log")
        axes.grid(alpha=0.3)
    if loss.get_yscale() == "log":
        start = max(np.asarray(line.get_ydata())[0] for line in loss.lines)
        loss.set_ylim(top=min(loss.get_ylim()[1], _DIVERGED * start))
    figure.legend(loc="outside right center", fontsize=8)
    save(figure, path, dpi=80)


def draw_interval(result: Result, path: Path) -> None:
    """Draw the computed loss and its interval, as offsets from the exact loss."""
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes, steps = figure.subplots(), [record["step"] for record in result["history"]]
    low, computed, high = (
        [
            record[key] - exact
            for record, exact in zip(result["history"], result["exact"], strict=True)
        ]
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


def phase_table(results: Sequence[Result]) -> str:
    """Return the mean seconds of each phase in an upper-level iteration, as Markdown."""
    lines = [["run", *_PHASES.values(), "line search and the rest"], ["---"] * (len(_PHASES) + 2)]
    for result in results:
        row, seconds = result["row"], [result["phases"].get(phase, 0.0) for phase in _PHASES]
        seconds.append(max(0.0, row["seconds"] - sum(seconds)))
        lines.append([label(row), *(f"{value / max(1, row['steps']):.2g}" for value in seconds)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
