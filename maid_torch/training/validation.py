"""A run's held-out curve, and the choice of the model that it hands over."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from maid_torch.outer.driver import Moment
from maid_torch.stochastic.controller import PREVIEWS

Point = dict[str, float]
"""A row of ``validation.csv``: the fields of a :class:`Moment`, and then the figures."""

_POINTS = 7  # in a run of the usual length
_GROWTH = 0.2  # A longer run takes a point whenever its work has grown by this part.


@dataclass(frozen=True)
class Validation:
    """How to judge a model on held-out data while it trains.

    Give it to a :class:`Task` as ``validation``, and the run writes ``validation.csv``.

    Attributes:
        measure: Returns figures for the model as it is, by name. The first is the one that is
            drawn, and higher is better. It is called about ten times in a run, on rank 0.
        margin: If the first figure ends more than this below its best, ``model.pt`` is the model
            that had the best. By default it is always the last.
        confirm: A more careful ``measure``, which must then agree. It is asked only about a
            lead of twice the margin, since a rough measure scatters by as much as one.
        data: What is measured on, for the figure's title.

    Example:
        >>> Validation(lambda: {"accuracy": 0.9}, margin=0.01).measure()
        {'accuracy': 0.9}
    """

    measure: Callable[[], Mapping[str, float]]
    margin: float = math.inf
    confirm: Callable[[], Mapping[str, float]] | None = None
    data: str = "held-out data"


class Curve:
    """The points that a run has taken, and the weights that were best.

    Args:
        validation: The task's.
        model: Likewise.
        usual_work: That of a run of the usual length, for which the measure's cost is meant.

    Attributes:
        earlier: The point whose model is to be handed over, if that is not the last.
    """

    def __init__(self, validation: Validation, model: nn.Module, usual_work: float) -> None:
        self.validation, self._model, self._usual_work = validation, model, usual_work
        self.points: list[Point] = []
        self.earlier: Point | None = None
        self._best: Point | None = None
        # When the last point was taken. A step's own seconds leave out an attempt that was stopped.
        self._clock: float | None = None
        self._weights: dict[str, Tensor] = {}

    def is_due(self, moment: Moment) -> bool:
        """Whether a point is worth its cost. This goes by work, so that runs repeat exactly."""
        last = self.points[-1]["work"]
        gap = min(last, max(self._usual_work / _POINTS, _GROWTH * last))
        early = not moment["accepted"] and len(self.points) <= PREVIEWS  # It may be the only round.
        return moment["work"] > last and (early or moment["work"] >= last + gap)

    def has_step(self, step: int) -> bool:
        return any(point["accepted"] and point["step"] == step for point in self.points)

    def add(self, moment: Moment) -> Point:
        """Measure the model as it is. If it is an accepted one, decide which to hand over."""
        figures = {name: float(value) for name, value in self.validation.measure().items()}
        point: Point = {**moment, "accepted": int(moment["accepted"]), **figures}  # type: ignore[dict-item]
        last = self.points[-1]["seconds"] if self.points else 0.0
        point["seconds"] = last + (now := time.monotonic()) - (self._clock or now)
        self._clock = now
        self.points.append(point)
        if math.isfinite(self.validation.margin):
            if self._best is None or _score(point) > _score(self._best):
                self._best, self._weights = point, _copy(self._model)
                self.earlier = self.earlier and point
            if moment["accepted"]:
                self.earlier = self._best if self._is_clearly_worse(point) else None
        return point

    def _is_clearly_worse(self, point: Point) -> bool:
        margin, confirm = self.validation.margin, self.validation.confirm
        lead = 2 * margin if confirm else margin
        if self._best is None or not _score(point) < _score(self._best) - lead:
            return False
        if confirm is None:
            return True
        now = _score(confirm())
        with _holding(self._model, self._weights):
            return now < _score(confirm()) - margin

    @contextmanager
    def handed_over(self) -> Iterator[None]:
        """Give the model the weights that the run hands over, for this block."""
        if self.earlier is None:
            yield
        else:
            with _holding(self._model, self._weights):
                yield

    def state_dict(self) -> dict[str, Any]:
        names = "points", "earlier", "best", "weights"
        values = self.points, self.earlier, self._best, self._weights
        return dict(zip(names, values, strict=True))

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.points, self.earlier = state["points"], state["earlier"]
        self._best, self._weights = state["best"], state["weights"]
        self._clock = time.monotonic()


def figure_names(point: Mapping[str, float]) -> list[str]:
    return [name for name in point if name not in Moment.__annotations__]


def described(point: Point) -> str:
    name = figure_names(point)[0]
    return f"held-out {name} {point[name]:.4g}"


def model_named(earlier: Point | None) -> str:
    """Say which of its models a run hands over."""
    if earlier is None or not earlier["step"]:
        return "the last" if earlier is None else "the start"
    place = "after step {step}" if earlier["accepted"] else "the proposal during step {step}"
    return f"{place}, at work {{work:.0f}}".format_map(earlier)


def handover_note(earlier: Point) -> str:
    return (
        "The last model was clearly worse on the held-out data, so model.pt is an earlier one: "
        f"{model_named(earlier)}, with {described(earlier)}. The checkpoint has the last. Those "
        "data have now helped to choose the model, so their figures are validation figures, and no "
        "test."
    )


def _score(figures: Mapping[str, float]) -> float:
    """A model that cannot be judged, as its solve fails, is the worst."""
    value = figures[figure_names(figures)[0]]
    return -math.inf if math.isnan(value) else value


def _copy(model: nn.Module) -> dict[str, Tensor]:
    return {name: weight.to("cpu", copy=True) for name, weight in model.state_dict().items()}


@contextmanager
def _holding(model: nn.Module, weights: Mapping[str, Tensor]) -> Iterator[None]:
    own = _copy(model)
    model.load_state_dict(weights)
    try:
        yield
    finally:
        model.load_state_dict(own)
