"""The options that a user gives every method. :class:`MAIDOptimizer` describes them."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    tolerance: float
    descent_margin: float
    sufficient_decrease: float
    step_shrink: float
    step_growth: float
    accuracy_shrink: float
    accuracy_growth: float
    max_backtracks: int
    memory: int | None
    max_move: float | None
    batch_size: int | None

    def __post_init__(self) -> None:
        rules = {
            "tolerance": (0 <= self.tolerance < 1, "at least 0 and below 1"),
            "descent_margin": (0 < self.descent_margin < 1, "between 0 and 1"),
            "sufficient_decrease": (
                0 < self.sufficient_decrease < self.descent_margin,
                "between 0 and `descent_margin`",
            ),
            "step_shrink": (0 < self.step_shrink < 1, "between 0 and 1"),
            "accuracy_shrink": (0 < self.accuracy_shrink < 1, "between 0 and 1"),
            "step_growth": (1 <= self.step_growth < math.inf, "at least 1"),
            "accuracy_growth": (1 <= self.accuracy_growth < math.inf, "at least 1"),
            "max_backtracks": (self.max_backtracks >= 1, "at least 1"),
            "batch_size": (
                self.batch_size is None
                or (isinstance(self.batch_size, int) and self.batch_size > 0),
                "a positive whole number",
            ),
            "memory": (self.memory is None or self.memory >= 1, "at least 1"),
            "max_move": (
                self.max_move is None or 0 < self.max_move < math.inf,
                "positive and finite",
            ),
        }
        for name, (valid, rule) in rules.items():
            if not valid:
                raise ValueError(f"`{name}` must be {rule}, not {getattr(self, name)!r}.")
