"""Choosing a prior's weight: from the noise, or by learning it on measurements held out."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from maid_torch.imaging.apply.measurement import Measurement, white_of
from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.apply.solve import (
    ROUGH,
    STRIDE,
    STRONG,
    Report,
    Setting,
    easing,
    state,
    weigh,
)
from maid_torch.imaging.energy import Reconstruction
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.problem import BilevelProblem
from maid_torch.runtime.work import Meter

LEVEL = 0.05
"""The noise level that a prior is set to, for an image from 0 to 1."""

LEARNING = 6
"""Learning a weight takes about as long as so many solves."""

LOCAL_SOLVES: dict[str, Any] = {"convex": False, "use_float64": False, "max_iterations": 40}
"""For a bilevel problem with such a prior. Longer solves move pixels that no measurement sees."""

_WEAKEST, _STRONGEST = 1e-3, 50.0  # against the operator's strength
_APPROACH = 0.3  # the part of the time that the long strides take
_FIRST_ACCURACY = 0.01  # of the image, and of the loss's gradient
_WORTHWHILE = 0.97  # of the error. A stride that gains less may already be over the cliff.
_BUDGET = 750  # of work, for learning the weight
_CLOSE = 0.985  # Learning ends at a step that leaves more than this part of the error.
_LEAST_HELD = 20
_NO_BETTER = 0.95


def check_weight(weight: float | str) -> None:
    if weight != "auto" and (isinstance(weight, str) or not 0 < weight < math.inf):
        raise ValueError(f"`weight` must be positive and finite, or 'auto', not {weight!r}.")


def choose(
    prior: Reconstruction,
    measurement: Measurement,
    weight: float | str,
    report: Report,
    white: float | None = None,
) -> Setting:
    """Return the setting with ``weight``, or for ``"auto"`` with one that is learned.

    By default ``white`` is that of the classical reconstruction.
    """
    check_weight(weight)
    white = white_of(measurement.classical()) if white is None else white
    if not isinstance(weight, str):
        return Setting(LEVEL * white, weight, white)
    if not white:
        raise ValueError("The measurements are all zero, so there is nothing to learn from.")
    return _learned(prior, measurement, Setting(LEVEL * white, None, white), report)


def _learned(
    prior: Reconstruction, measurement: Measurement, setting: Setting, report: Report
) -> Setting:
    """Find the weight with which the other measurements best predict a tenth of them."""
    training, held = measurement.split()
    if (count := int(held.expand_as(measurement.values).sum())) < _LEAST_HELD:
        raise ValueError("There are too few measurements to learn the weight from. Give a weight.")
    with torch.no_grad():
        energy, values, gain = state(prior, training, [setting])
    wanted, strength = measurement.values / gain.item(), energy.operator.strength

    def error(x: Tensor) -> Tensor:
        misses = (measurement.operator(x) - wanted) * held
        return misses.square().sum()[None] / (count * energy.white**2)

    with torch.no_grad():
        classical = error(energy.operator.first_guess(values)).item()
        x = _approach(energy, values, error, advance := easing(report, _APPROACH))
        advance(1.0)
    problem = BilevelProblem(energy, lambda x, _: error(x), x, values, **LOCAL_SOLVES)
    log_weight = energy.log_weight
    assert log_weight is not None
    bounds = math.log(_WEAKEST * strength), math.log(_STRONGEST * strength)
    optimizer = MAIDOptimizer(
        [{"params": [log_weight], "bounds": bounds}],
        budget=_BUDGET,
        eps=_FIRST_ACCURACY * x.norm().item(),
        delta=_FIRST_ACCURACY * torch.autograd.functional.jacobian(error, x).norm().item() or None,
        max_move=math.log(STRIDE) / 2,
    )
    shown = 0.0

    def watch(work: float) -> None:
        nonlocal shown
        report((1 - _APPROACH) * (work - shown) / _BUDGET)
        shown = work

    loss = error(x).item()
    with Meter(watch=watch).running(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run ended without")  # The approach was right.
        while not optimizer.done:
            before = loss
            optimizer.step(lambda: problem.solve(optimizer.eps))
            if optimizer.history[-1]["step_size"]:
                loss = optimizer.history[-1]["loss"]
            if loss > _CLOSE * before:
                break
    watch(_BUDGET)
    if not loss < _NO_BETTER * classical:
        warnings.warn(
            "The result predicts the held-out measurements no better than the classical "
            "reconstruction does, so do not trust it. Check that the operator is the one that made "
            "them, and that they hold more than noise.",
            stacklevel=4,
        )
    errors = tuple(setting.white * math.sqrt(square) for square in (loss, classical))
    return setting._replace(weight=math.exp(log_weight.item()), errors=errors)


def _approach(
    energy: Reconstruction,
    values: Tensor,
    error: Callable[[Tensor], Tensor],
    each: Callable[..., None],
) -> Tensor:
    """Move the weight in long strides while the error falls, and return the solution there.

    A weight that is too weak keeps artefacts for good, so each stride starts from the best so far.
    """

    def solved(weight: float, start: Tensor | None) -> Tensor:
        weigh(energy, weight * energy.operator.strength)
        return minimise(energy, values, start, change=ROUGH, each=each)

    x = solved(best := STRONG, None)
    for stride in (1 / STRIDE, STRIDE):
        while _WEAKEST < best * stride < _STRONGEST:
            if not error(trial := solved(best * stride, x)) < _WORTHWHILE * error(x):
                break
            x, best = trial, best * stride
        if best != STRONG:
            break
    weigh(energy, best * energy.operator.strength)
    return x
