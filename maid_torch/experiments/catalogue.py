"""Which methods each experiment runs, on which problem."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

Entry = tuple[str, float | None]
"""A method's name, and its first accuracy ε₀."""


@dataclass(frozen=True)
class Experiment:
    """A problem file with its options, and the runs to compare on it.

    Attributes:
        accuracy_growth: ν̅ of ``maid-paper``.
        first_step: α₀ of all methods but the default: a number, or whose rule gives it.
        restores: Whether to draw a test image as each run restores it,
        beside: and as the default method of this other experiment does.
    """

    problem: str
    budget: float | None
    entries: Sequence[Entry]
    options: dict[str, Any] = field(default_factory=dict)
    max_steps: int | None = None
    accuracy_growth: float = 1.25
    first_step: float | Literal["maid", "hoag"] = "maid"
    restores: bool = False
    beside: str | None = None


def _each(method: str, *accuracies: float) -> list[Entry]:
    return [(method, eps) for eps in accuracies]


def _hoag(eps: float) -> list[Entry]:
    return [(f"hoag-{schedule}", eps) for schedule in ("geometric", "quadratic", "cubic")]


_DEFAULT: list[Entry] = [("maid", None)]
_SMALL = {"data": "kodak", "resize": True, "patch_size": 96, "held_out": 0.0}
_LARGE = {"data": "kodak", "resize": True, "patch_size": 256, "held_out": 0.2}
_ONE_OF_EACH = [*_DEFAULT, ("maid-paper", 0.1), *_hoag(0.1)]
_FOE_BUDGET = 100_000  # The paper's text gives none, but speaks of work beyond 20,000.
_FOE_FIRST_STEP = 0.01  # from the authors' code

EXPERIMENTS = {
    "quadratic": Experiment(
        "quadratic",
        150_000,
        [
            *_DEFAULT,
            *_each("maid-paper", 0.1, 1e-3, 1e-5),
            *_each("fixed", 0.1, 1e-3, 1e-5),
            *_hoag(0.1),
        ],
    ),
    "logistic": Experiment(
        "logistic",
        600_000,
        [*_ONE_OF_EACH, ("hoag-fitted", 0.1)],
        max_steps=300,
        accuracy_growth=1.05,
        first_step="hoag",
    ),
    "tv": Experiment(
        "tv",
        10_000,
        [*_DEFAULT, *_each("maid-paper", 10, 0.1, 1e-3), *_hoag(10), *_each("dfols", 0.1, 1e-3)],
        _SMALL,
    ),
    "tv-nonconvex": Experiment(
        "tv",
        10_000,
        [*_DEFAULT, *_each("maid-paper", 10, 0.1, 1e-3), *_hoag(0.1)],
        _SMALL | {"loss": "robust"},
    ),
    "foe": Experiment(
        "foe",
        _FOE_BUDGET,
        [
            *_DEFAULT,
            *_each("maid-paper", 10, 0.1, 1e-3),
            *_each("fixed", 0.1, 1e-3, 1e-5),
            *_hoag(0.1),
        ],
        _SMALL | {"paper": "gaussian"},
        first_step=_FOE_FIRST_STEP,
    ),
    "tv-large": Experiment(
        "tv",
        10_000,
        [*_DEFAULT, ("maid-paper", 0.1), *_hoag(10), ("dfols", 0.1)],
        _LARGE,
        restores=True,
    ),
    "foe-large": Experiment(
        "foe",
        _FOE_BUDGET,
        _ONE_OF_EACH,
        _LARGE | {"paper": "zero-mean", "experts": 48},
        first_step=_FOE_FIRST_STEP,
        restores=True,
        beside="tv-large",
    ),
}


def own_experiment(path: str) -> Experiment:
    """Return a comparison on a user's problem file, with the budget of its ``Config``."""
    return Experiment(path, None, [*_ONE_OF_EACH, ("fixed", 1e-3)])
