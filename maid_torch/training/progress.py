"""Showing how a run goes: a bar on a terminal, plain lines elsewhere, and TensorBoard."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from maid_torch.outer.history import StepRecord

_SECONDS_BETWEEN_LINES, _SECONDS_WITHIN_A_STEP = 5.0, 60.0


class Display:
    """Shows the loss, the accuracy, the work and the time left."""

    def __init__(self, budget: float, work: float, limit: Callable[[], float], shown: bool) -> None:
        self._budget, self._first_work, self._limit, self._shown = budget, work, limit, shown
        self._started = time.monotonic()
        self._last_line = -_SECONDS_BETWEEN_LINES
        self._text, self._activity = "starting", ""
        self._bar = tqdm(
            total=budget,
            initial=min(work, budget),
            bar_format="{percentage:3.0f}%|{bar}| {desc}",
            disable=not (shown and sys.stderr.isatty()),
            dynamic_ncols=True,
            miniters=0,
        )

    def advance(self, work: float, activity: str = "") -> None:
        self._activity = activity
        if not self._bar.disable:
            self._bar.set_description_str(self._describe(work), refresh=False)
            self._bar.update(min(work, self._budget) - self._bar.n)
        else:
            self._line(work, _SECONDS_WITHIN_A_STEP)

    def step(self, record: StepRecord) -> None:
        self._activity = ""
        self._text = f"step {record['step']}, loss {record['loss']:.5g}, eps {record['eps']:.1e}"
        if self._bar.disable:
            self._line(record["work"], _SECONDS_BETWEEN_LINES)

    def _line(self, work: float, interval: float) -> None:
        elapsed = time.monotonic() - self._started
        if self._shown and elapsed - self._last_line >= interval:
            print(self._describe(work), flush=True)
            self._last_line = elapsed

    def close(self) -> None:
        self._bar.close()

    def _describe(self, work: float) -> str:
        pace = (time.monotonic() - self._started) / max(work - self._first_work, 1.0)
        left = tqdm.format_interval(min(self._limit(), pace * max(0.0, self._budget - work)))
        doing = f": {self._activity}" * bool(self._activity)
        return f"{self._text}, work {work:.0f}/{self._budget:.0f}, {left} left{doing}"


def tensorboard_writer(folder: Path, first_step: int) -> Any:
    """Return a writer that hides what an earlier attempt logged from ``first_step`` on."""
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as error:
        raise ValueError("--tensorboard needs the package: pip install tensorboard") from error
    return SummaryWriter(str(folder / "tensorboard"), purge_step=first_step)
