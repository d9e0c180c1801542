"""The options of any run. One dataclass gives the flags, the YAML keys and the help."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal

INVOCATION = frozenset({"out", "resume", "overwrite", "download"})
"""Options that concern one command and not the run, and so stay out of its ``config.yaml``."""

FREE_ON_RESUME = INVOCATION | {
    "budget",
    "minutes",
    "device",
    "chunk_size",
    "checkpoint_seconds",
    "tensorboard",
    "closed_form",
    "data",  # Folders may move: their content is compared.
    "noisy",
    "kernel",
    "mask",
    "start",
}


@dataclass
class Config:
    """Options that every problem has.

    A problem file extends it, and its ``build`` gets an instance. ``validate`` returns nothing, and
    raises if an option is wrong.

    Example:
        >>> Config(budget=-1).validate()
        Traceback (most recent call last):
        ValueError: `budget` must be positive, not -1.
    """

    out: str | None = None
    """The run folder. By default a new one under runs/."""
    budget: float = 1500
    """The most work to do. One unit is about one pass over the whole training set, or over 128
    samples from a stream."""
    minutes: float | None = None
    """Stop training after this long."""
    seed: int = 0
    """Seeds the model, the patches and the noise."""
    device: str = "auto"
    """auto, cpu, cuda, cuda:N or mps."""
    dtype: Literal["float32", "float64"] = "float32"
    """The precision. A float32 run changes to float64 by itself if it needs to."""
    direction: Literal["lbfgs", "gradient"] = "lbfgs"
    """lbfgs is the quickest method, and gradient is the paper's."""
    batch_size: int | None = field(default=None, kw_only=True)
    """The samples in a minibatch, which by default are chosen. To use none, give their total."""
    chunk_size: int | None = field(default=None, kw_only=True)
    """Samples to solve at once. By default it follows from their size and the device's memory."""
    resume: bool = False
    """Continue the run in the run folder, or start it if there is none."""
    overwrite: bool = False
    """Replace the run in the run folder."""
    checkpoint_seconds: float = 30
    """The time between checkpoints."""
    tensorboard: bool = False
    """Also log to TensorBoard, in the run folder."""

    def validate(self) -> None:
        """Check the options, once the file and the flags are merged. Extend it for your own."""
        for option in fields(self):
            if isinstance(value := getattr(self, option.name), float):
                self.require(option.name, math.isfinite(value), "finite")
        self.require("budget", self.budget > 0, "positive")
        self.require("minutes", self.minutes is None or self.minutes > 0, "positive")
        self.require("batch_size", self.batch_size is None or self.batch_size > 0, "positive")
        self.require("chunk_size", self.chunk_size is None or self.chunk_size > 0, "positive")
        wide_on_mps = self.device == "mps" and self.dtype == "float64"
        self.require("dtype", not wide_on_mps, "float32 on mps (or use --device cpu)")
        self.require("seed", 0 <= self.seed < 2**63, "from 0 to 2^63 - 1")
        self.require("checkpoint_seconds", self.checkpoint_seconds >= 0, "0 or more")
        self.require("overwrite", not (self.overwrite and self.resume), "off when resuming")

    def require_range(self, name: str, low: int, high: int) -> None:
        """Raise unless the option is from ``low`` to ``high``."""
        self.require(name, low <= getattr(self, name) <= high, f"from {low} to {high}")

    def require(self, name: str, valid: bool, rule: str) -> None:
        """Raise an error that names the option, unless it is ``valid``."""
        if not valid:
            raise ValueError(f"`{name}` must be {rule}, not {getattr(self, name)!r}.")


def settings(config: Config, without: frozenset[str]) -> dict[str, Any]:
    return {f.name: getattr(config, f.name) for f in fields(config) if f.name not in without}
