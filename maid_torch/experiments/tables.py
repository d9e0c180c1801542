"""The tables of a comparison."""

import json
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from statistics import fmean
from typing import Any

from maid_torch.experiments.runs import RESULT, Result
from maid_torch.runtime.files import csv_text, write_atomically

_PHASES = {
    "lower": "lower solver",
    "adjoint": "adjoint and z",
    "bound": "bound ω",
    "minibatch": "minibatches",
}


def label(row: Mapping[str, Any]) -> str:
    return str(row["method"]) + ("" if row["eps0"] is None else f", ε₀ = {row['eps0']:g}")


def write_results(out: Path) -> None:
    """Write a row for every finished run in the folder. The latest to be asked for comes last."""
    paths = sorted(out.glob(f"*/*/{RESULT}"), key=lambda path: path.stat().st_mtime_ns)
    rows = [{"problem": p.parts[-3]} | json.loads(p.read_bytes())["row"] for p in paths]
    write_atomically(out / "results.csv", csv_text(rows, chain(*reversed(rows))))


def phase_table(results: Sequence[Result]) -> str:
    """Return the mean seconds of each phase in an upper-level iteration, as Markdown."""
    lines = []
    for result in results:
        row, seconds = result["row"], [result["phases"].get(phase, 0.0) for phase in _PHASES]
        seconds.append(max(0.0, row["seconds"] - sum(seconds)))
        each = (f"{value / max(1, row['steps']):.2g}" for value in seconds)
        lines.append([label(row), str(row["seed"]), *each])
    return _markdown(["run", "seed", *_PHASES.values(), "line search and the rest"], lines)


def psnr_table(scores: Mapping[str, Sequence[float]]) -> str:
    """Return each run's PSNR on each test image, as Markdown."""
    numbers = range(1, len(next(iter(scores.values()))) + 1)
    lines = [[name, *(f"{v:.2f}" for v in (*row, fmean(row)))] for name, row in scores.items()]
    return _markdown(["PSNR in dB", *(f"image {i}" for i in numbers), "mean"], lines)


def _markdown(header: list[str], lines: list[list[str]]) -> str:
    rows = [header, ["---"] * len(header), *lines]
    escaped = ([re.sub(r"([\\|*_`<\[$])", r"\\\1", cell) for cell in row] for row in rows)
    return "".join(f"| {' | '.join(row)} |\n" for row in escaped)
