"""Testing a gradient against differences of values, without knowing the function's scale.

No single step suits every function: a long one has truncation error, and a short one rounding
error. So the gradient passes if any one step agrees. It fails only if the same discrepancy shows
over a wide range of steps, beyond what curvature, kinks and rounding can explain.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

Function = Callable[[Tensor], tuple[float, Tensor]]
"""Returns a value and its claimed gradient."""

_STEP_RATIO = 4  # between neighbouring steps
_ROUNDING = 64  # units in the last place of a value
_FAILING_ERROR = 10  # The least error that fails, over the largest that passes.
_VARIATION = 0.1  # A steady discrepancy varies by less than this part over its run of steps.
_DEVIATION = 0.05  # A move that rounding or a bound changed by more is off the line.


class _Rules(NamedTuple):
    steps: int  # how many, from 1/_STEP_RATIO down
    run: int  # the steps that a steady discrepancy spans
    agreement: float  # relative to the gradient's usual size along such a direction


_RULES = {torch.float64: _Rules(16, 4, 1e-6), torch.float32: _Rules(8, 3, 1e-3)}


class _Reading(NamedTuple):
    """A step's difference quotient against the claimed slopes at its two ends."""

    error: float  # from their mean
    spread: float  # half the difference between them
    noise: float


def disagrees(
    function: Function,
    point: Tensor,
    direction: Tensor,
    dtype: torch.dtype,
    *,
    project: Callable[[Tensor], Tensor] = lambda point: point,
    negligible: float = 0.0,
) -> bool:
    """Whether the gradient is surely wrong at ``point``, along ``direction`` or where it is zero.

    Args:
        function: The function. Away from ``point`` it may fail, or not be finite.
        point: Where to test.
        direction: A random move of about the size of each coordinate.
        dtype: The type that the function computes in.
        project: Returns the nearest point that may be tried.
        negligible: An error in the gradient's entries that is too small to matter.
    """
    value, gradient = function(point)
    if not (math.isfinite(value) and gradient.isfinite().all()):
        return False
    rules, rounding = _RULES[dtype], _ROUNDING * torch.finfo(dtype).eps

    def fails(line: Tensor) -> bool:
        usual = (gradient * line).norm().item()
        floor = negligible * line.square().mean().sqrt().item()
        readings: list[_Reading | None] = [None] * rules.steps
        # A middling step is the most likely to agree, but only a long one can confirm a zero.
        likeliest = rules.steps // 2 if usual else 1
        for index in sorted(range(rules.steps), key=lambda index: abs(index - likeliest)):
            step = float(_STEP_RATIO) ** -(index + 1)
            other = project(point + step * line)
            if (there := _attempt(function, other)) is None or torch.equal(other, point):
                continue
            move = (other - point) / step
            before, after = ((g * move).sum().item() for g in (gradient, there[1]))
            error = (there[0] - value) / step - (before + after) / 2
            if abs(error) <= rules.agreement * usual + floor / _STEP_RATIO and (usual or index < 2):
                return False
            if (move - line).norm() <= _DEVIATION * line.norm():
                noise = rounding * max(abs(value), abs(there[0])) / step
                readings[index] = _Reading(error, (after - before) / 2, noise)
        return any(
            size > _FAILING_ERROR * rules.agreement * usual + floor
            and not _contradicted(readings, size)
            for size in _steady_errors(readings, rules.run)
        )

    # A part that the graph misses altogether would be lost beside a much larger one.
    unreached = direction * (gradient == 0)
    return fails(direction) or bool(unreached.any() and gradient.any() and fails(unreached))


def _attempt(function: Function, point: Tensor) -> tuple[float, Tensor] | None:
    try:
        value, gradient = function(point)
    except Exception:  # The point is ours, and may lie outside the function's domain.
        return None
    return (value, gradient) if math.isfinite(value) and gradient.isfinite().all() else None


def _steady_errors(readings: list[_Reading | None], length: int) -> Iterator[float]:
    """Yield the size of each error that stays the same over ``length`` neighbouring steps."""
    for start in range(len(readings) - length + 1):
        run = [reading for reading in readings[start : start + length] if reading]
        if len(run) < length:
            continue
        # The spread that is left at a step of zero comes from a kink, which errs by as much.
        kink = abs(_STEP_RATIO * run[-1].spread - run[-2].spread) / (_STEP_RATIO - 1)
        last = run[-1].error
        if abs(last) > 2 * kink and all(
            abs(r.error - last) < _VARIATION * abs(last) and abs(last) > r.noise for r in run
        ):
            yield abs(last)


def _contradicted(readings: list[_Reading | None], size: float) -> bool:
    """Whether two steps show no such error. For one, a missing term's curvature can hide it."""
    return sum(bool(r and abs(r.error) + r.noise < size / _STEP_RATIO) for r in readings) > 1
