"""Testing a gradient against differences of values, without knowing the function's scale.

No single step suits every function: a long one bends, a short one drowns in rounding. So one step
that agrees acquits. To convict, the same discrepancy must show over a wide range of steps, beyond
what bending, kinks and rounding can explain, and other steps must not contradict it.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

Function = Callable[[Tensor], tuple[float, Tensor]]
"""Returns a value and its claimed gradient."""

_RATIO = 4  # between neighbouring steps
_ROUNDING = 64  # units in the last place of a value
_OFFENCE = 10  # An error convicts only if it is this many times what would acquit.
_STEADY = 0.1  # A steady discrepancy varies by less than this part over its run of steps.
_BENT = 0.05  # A move that rounding or a bound changed by more is off the line.


class _Rules(NamedTuple):
    steps: int  # how many, from 1/_RATIO down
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

    def convicts(line: Tensor) -> bool:
        usual = (gradient * line).norm().item()
        floor = negligible * line.square().mean().sqrt().item()
        readings: list[_Reading | None] = [None] * rules.steps
        # A middling step is the most likely to agree, but only a long one can confirm a zero.
        likeliest = rules.steps // 2 if usual else 1
        for index in sorted(range(rules.steps), key=lambda index: abs(index - likeliest)):
            step = float(_RATIO) ** -(index + 1)
            other = project(point + step * line)
            if (there := _attempt(function, other)) is None or torch.equal(other, point):
                continue
            move = (other - point) / step
            before, after = ((g * move).sum().item() for g in (gradient, there[1]))
            error = (there[0] - value) / step - (before + after) / 2
            if abs(error) <= rules.agreement * usual + floor / _RATIO and (usual or index < 2):
                return False
            if (move - line).norm() <= _BENT * line.norm():
                noise = rounding * max(abs(value), abs(there[0])) / step
                readings[index] = _Reading(error, (after - before) / 2, noise)
        return any(
            size > _OFFENCE * rules.agreement * usual + floor and not _contradicted(readings, size)
            for size in _steady_errors(readings, rules.run)
        )

    # A part that the graph misses altogether would be lost beside a much larger one.
    unreached = direction * (gradient == 0)
    return convicts(direction) or bool(unreached.any() and gradient.any() and convicts(unreached))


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
        kink = abs(_RATIO * run[-1].spread - run[-2].spread) / (_RATIO - 1)
        last = run[-1].error
        if abs(last) > 2 * kink and all(
            abs(r.error - last) < _STEADY * abs(last) and abs(last) > r.noise for r in run
        ):
            yield abs(last)


def _contradicted(readings: list[_Reading | None], size: float) -> bool:
    """Whether two steps show no such error. For one, the bend of a missing term can hide it."""
    return sum(bool(r and abs(r.error) + r.noise < size / _RATIO) for r in readings) > 1
