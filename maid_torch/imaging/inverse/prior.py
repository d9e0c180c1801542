"""Solving with a fixed prior, and learning its weight on measurements that are held out."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from maid_torch.imaging.inverse.measurements import Measured, Measurements
from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.imaging.regularizers import Regularizer
from maid_torch.imaging.regularizers.fixed_prior import FixedPrior
from maid_torch.imaging.solving import local_minimum
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.problem import BilevelProblem
from maid_torch.runtime.work import Meter

Progress = Callable[[float], object]
"""Is given the share of the work that has just been done."""

LEVEL = 0.05
"""The noise level that the prior is set to, for an image from 0 to 1."""

LOCAL_SOLVES: dict[str, Any] = {"convex": False, "use_float64": False, "max_iterations": 40}
"""For a bilevel problem with such a prior. Longer solves move pixels that no measurement sees."""

# Weights count against the operator's strength. A solve starts at a strong one, since a weak prior
# would keep the first guess's artefacts as edges.
_STRONG, _WEAKEST, _STRONGEST = 2.0, 1e-3, 50.0
_DESCENT = 3  # between the weights on the way down
_ROUGH = 3e-3  # the change of the pixels at which a solve on that way ends
_APPROACH = 0.3  # its part of the time
_FIRST_ACCURACY = 0.01  # of the image, and of the loss's gradient
_WORTHWHILE = 0.97  # of the error. A stride that gains less may already be over the cliff.
_BUDGET = 750  # of work, for learning the weight
_CLOSE = 0.985  # Learning ends at a step that leaves more than this part of the error.
_LEAST_HELD = 20
_NO_BETTER = 0.95


class Learned(NamedTuple):
    """A weight, and the root mean square errors on the measurements that were held out."""

    weight: float
    error: float
    classical_error: float


def _energy(model: Regularizer, measured: Measurements, x: Tensor) -> tuple[Reconstruction, float]:
    """Return the energy, at a strong weight, and the operator's strength."""
    operator = Measured(measured.operator, measured.known, x)
    if not operator.strength > 0:
        raise ValueError("The operator measures nothing: it maps every image to zero.")
    prior = FixedPrior(model, x.shape[1], LEVEL)
    energy = Reconstruction(prior, operator, weight=_STRONG * operator.strength).to(x)
    return energy, operator.strength


@torch.no_grad()
def solved(model: Regularizer, measured: Measurements, weight: float, progress: Progress) -> Tensor:
    """Return a local minimum for ``weight``, which is approached from the strong side."""
    x = measured.classical()
    energy, strength = _energy(model, measured, x)
    assert energy.log_weight is not None
    stages = max(0, round(math.log(_STRONG * strength / weight, _DESCENT)))
    advance = _easing(progress, 1.0)
    for stage in range(stages, 0, -1):
        energy.log_weight.fill_(math.log(weight * _DESCENT**stage))
        x = local_minimum(energy, x, measured.values, _ROUGH, advance)
    energy.log_weight.fill_(math.log(weight))
    x = local_minimum(energy, x, measured.values, each=advance)
    advance(1.0)
    return x


def learned(model: Regularizer, measured: Measurements, progress: Progress) -> Learned:
    """Return the weight with which the other measurements best predict a tenth of them."""
    training, held = measured.split()
    if (count := int(held.expand_as(measured.values).sum())) < _LEAST_HELD:
        raise ValueError("There are too few measurements to learn the weight from. Give a weight.")

    def error(x: Tensor) -> Tensor:
        return ((measured.operator(x) - measured.values) * held).square().sum()[None] / count

    with torch.no_grad():
        classical = error(x := training.classical()).item()
        energy, strength = _energy(model, training, x)
        bounds = math.log(_WEAKEST * strength), math.log(_STRONGEST * strength)
        advance = _easing(progress, _APPROACH)
        x = _approached(energy, x, training.values, error, bounds, advance)
        advance(1.0)
    problem = BilevelProblem(energy, lambda x, _: error(x), x, training.values, **LOCAL_SOLVES)
    log_weight = energy.log_weight
    assert log_weight is not None
    optimizer = MAIDOptimizer(
        [{"params": [log_weight], "bounds": bounds}],
        budget=_BUDGET,
        eps=_FIRST_ACCURACY * x.norm().item(),
        delta=_FIRST_ACCURACY * torch.autograd.functional.jacobian(error, x).norm().item() or None,
        max_move=math.log(_DESCENT) / 2,
    )
    shown = 0.0

    def watch(work: float) -> None:
        nonlocal shown
        progress((1 - _APPROACH) * (work - shown) / _BUDGET)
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
            stacklevel=3,
        )
    return Learned(math.exp(log_weight.item()), math.sqrt(loss), math.sqrt(classical))


def _approached(
    energy: Reconstruction,
    x: Tensor,
    values: Tensor,
    error: Callable[[Tensor], Tensor],
    bounds: tuple[float, float],
    each: Callable[..., None],
) -> Tensor:
    """Move the weight in long strides while the error falls, and return the solution there.

    A weight that is too weak keeps artefacts for good, so each stride starts from the best so far.
    """
    log_weight = energy.log_weight
    assert log_weight is not None
    x = local_minimum(energy, x, values, _ROUGH, each)
    first = best = log_weight.item()
    for stride in (-math.log(_DESCENT), math.log(_DESCENT)):
        while bounds[0] < best + stride < bounds[1]:
            log_weight.fill_(best + stride)
            trial = local_minimum(energy, x, values, _ROUGH, each)
            if not error(trial) < _WORTHWHILE * error(x):
                break
            x, best = trial, best + stride
        if best != first:
            break
    log_weight.fill_(best)
    return x


def _easing(progress: Progress, share: float) -> Callable[..., None]:
    """Return what reports a part of the ``share`` that is left, for work of unknown length."""

    def advance(part: float = 1 / 8) -> None:
        nonlocal share
        progress(part * share)
        share -= part * share

    return advance
