"""Showing how a run goes: as a bar on a terminal or in a notebook, or as plain lines in a log."""

import math
import time
from datetime import timedelta
from typing import Any, Literal

from maid_torch.outer.history import StepRecord

_SECONDS_BETWEEN_LINES, _SECONDS_WITHIN_A_STEP = 5.0, 60.0


Style = Literal["bar", "auto", "lines"]
"""A bar; one only in a terminal or a notebook; or that, and else lines."""


class ProgressBar:
    """Shows the loss, the accuracy, the work and the time left."""

    def __init__(
        self,
        style: Style | None,
        budget: float | None,
        work: float,
        deadline: float,
    ) -> None:
        self._lines, self._first_work, self._deadline = style == "lines", work, deadline
        self._budget = math.inf if budget is None else budget
        self._started, self._last_line = time.monotonic(), -_SECONDS_BETWEEN_LINES
        self._text, self._note, self._activity = "starting", "", ""
        self._bar: Any = None
        if style:
            from tqdm.auto import tqdm

            bounded = math.isfinite(self._budget)
            bar = tqdm(
                total=budget if bounded else None,
                initial=min(work, self._budget),
                bar_format="{percentage:3.0f}%|{bar}| " * bounded + "{desc}",
                dynamic_ncols=True,
                miniters=0,
                disable=False if style == "bar" else None,
            )
            self._bar, self._lines = None if bar.disable else bar, self._lines and bool(bar.disable)

    def advance(self, work: float, activity: str) -> None:
        self._activity = activity
        if self._bar is not None:
            self._bar.set_description_str(self._describe(work), refresh=False)
            self._bar.update(min(work, self._budget) - self._bar.n)
        self._line(work, _SECONDS_WITHIN_A_STEP)

    def step(self, record: StepRecord) -> None:
        if record["step_size"]:
            self._text = "step {step}, loss {loss:.5g}, eps {eps:.1e}".format_map(record)
            self._activity = ""
            self._line(record["work"], _SECONDS_BETWEEN_LINES)

    def note(self, text: str | None) -> None:
        """Show this from now on, such as the latest held-out figure."""
        self._note = f", {text}" if text else self._note

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _line(self, work: float, interval: float) -> None:
        if self._lines and (now := time.monotonic() - self._started) - self._last_line >= interval:
            print(self._describe(work), flush=True)
            self._last_line = now

    def _describe(self, work: float) -> str:
        now, text = time.monotonic(), f"{self._text}{self._note}, work {work:.0f}"
        left = self._deadline - now
        if math.isfinite(self._budget):
            speed = max(work - self._first_work, 1.0) / max(now - self._started, 1e-9)
            text, left = f"{text}/{self._budget:.0f}", min(left, (self._budget - work) / speed)
        if left < timedelta.max.total_seconds():
            text += f", {timedelta(seconds=int(max(0.0, left)))} left"
        return text + f": {self._activity}" * bool(self._activity)
