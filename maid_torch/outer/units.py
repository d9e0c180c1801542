"""Each parameter's own scale, in which the default method takes its steps and tests convergence.

Logarithms and weights of order one keep the unit 1. Others get theirs from their size and gradient
at the start, from steps that prove too short, and from a survey when a run crawls or
is about to end.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.lower import CurvatureError
from maid_torch.outer.objective import Objective
from maid_torch.outer.settings import Settings
from maid_torch.outer.stopping import loss_scale, resolution

_LARGE, _SMALL = 32, 1 / 16
_STRAIGHT = 0.1  # A gradient that a full step changes by less than this part calls for longer ones.
_MOST_GROWTH = 16
_SETTLED = 1e-3  # A gradient that has fallen to this part of its own peak needs no survey.
_BLOCKS = 16
_CRAWL = 0.03  # Steps this short, among gradients of very different sizes, call for a survey.
_SPREAD = 1e3
_FIRST_SURVEY = 6  # steps
_PROBES, _PROBE_RATIO = 16, 8
_BENT = 0.25  # A probe is long enough once the slope has changed by this part.


def choose(objective: Objective, loss: float) -> None:
    """Set the first units, from the parameters' sizes and the first hypergradient."""
    sizes = objective.current.theta.abs()
    # A small value may be an accident. It is a scale if a move of one would swamp the loss.
    reach = sizes.maximum(abs(loss) / objective.z.abs())
    small = reach.where((reach > 0) & (reach < _SMALL), 1.0)
    objective.state.units = torch.ones_like(sizes)
    _rescaled(objective, (sizes / 2).where(sizes > _LARGE, small))


def adapt(objective: Objective) -> None:
    """Lengthen the unit of each coordinate whose gradient two full steps have hardly changed."""
    if (pair := objective.last_pair()) is not None:
        moves, change = pair[0].abs(), (pair[1] / objective.z).abs()
        growth = (_BENT * moves / change).clamp(1, _MOST_GROWTH)
        # One such step may only have straddled an inflection, beyond which lies a plateau.
        before, straight = objective.state.straight, (moves >= 0.5) & (change < _STRAIGHT)
        objective.state.straight = straight
        if before is not None:
            _rescaled(objective, growth.where(before & straight, 1.0))
    elif objective.state.units is None:
        choose(objective, objective.current.solution.loss)


def crawling(objective: Objective) -> bool:
    """Whether a few stiff coordinates seem to hold the others back. It says so ever more rarely."""
    state = objective.state
    if state.peaks is None or state.steps < max(_FIRST_SURVEY, 2 * state.surveyed):
        return False
    moves = [s.abs().max().item() for s, _ in state.pairs[-_FIRST_SURVEY:]]
    peaks = state.peaks[state.peaks > 0].sort().values
    if not moves or max(moves) > _CRAWL or peaks[-1] < _SPREAD * peaks[len(peaks) // 4]:
        return False
    state.surveyed = state.steps
    return True


def survey(objective: Objective, settings: Settings, delta: float) -> bool:
    """See whether a parameter only looks finished because its unit is too small.

    If so, measure every unit, so that a move of one changes the loss alike, and return true.
    """
    state = objective.state
    z = objective.free_gradient()
    peaks = z.abs() if state.peaks is None else state.peaks.maximum(z.abs())
    scale = loss_scale(objective, settings)
    blocks = _blocks(peaks * (z != 0))
    if len(blocks) < 2 or not scale:
        return False

    probes: dict[int, _Probe] = {}
    for index, block in enumerate(blocks):
        if (z.abs() > _SETTLED * peaks)[block].any():
            probes[index] = _probe(objective, z * block, scale, delta)
    gain = max((probe.gain for probe in probes.values()), default=0.0)
    if gain <= resolution(objective, settings):
        return False
    change = min(scale, gain)
    factors = torch.ones_like(z)
    for index, block in enumerate(blocks):
        probe = probes.get(index) or _probe(objective, z * block, scale, delta)
        factors[block] = min(probe.reach, math.sqrt(change) * probe.softness)
    if not _rescaled(objective, factors):
        return False
    state.pairs, state.previous, state.stretch, state.step_size = (), None, 1.0, None
    state.peaks, state.steepest = None, math.sqrt(scale * change)
    return True


def _blocks(peaks: Tensor) -> list[Tensor]:
    """Group the coordinates that have a gradient: singly, or if they are many, by its size."""
    keys = torch.arange(len(peaks), dtype=peaks.dtype, device="cpu")
    if (live := peaks > 0).sum() > _BLOCKS:
        keys = peaks.log2()
        keys = (keys / max(4, (keys[live].max() - keys[live].min()).item() / _BLOCKS)).floor()
    return [live & (keys == key) for key in keys[live].unique()]


class _Probe(NamedTuple):
    gain: float  # about how far the loss can fall along the line
    reach: float  # the longest unit that the probe supports
    softness: float  # one over the root of the curvature


def _probe(objective: Objective, z: Tensor, scale: float, delta: float) -> _Probe:
    """Go down ``z`` until the slope bends. Gradients show that long before losses can."""
    here, parameters = objective.current, objective.parameters
    direction, length = z / z.abs().max(), 1 / _PROBE_RATIO
    found, overshot = _Probe(0.0, 1.0, math.inf), False
    for _ in range(_PROBES):
        wanted = here.theta - length * direction
        move = parameters.project(wanted) - here.theta
        fall = -z.dot(move).item()
        bend = _bend(objective, move, delta) if fall else 0.0
        if not bend < _PROBE_RATIO**2 * scale:
            length, overshot = length / _PROBE_RATIO, True
            continue
        if fall:
            reach = length * _PROBE_RATIO if overshot else max(length, 1.0)
            found = _Probe(fall, reach, math.inf)
            if bend > 0:
                found = _Probe(fall * min(1, fall / bend) / 2, reach, length / math.sqrt(bend))
        bounded = torch.equal(parameters.project(wanted - length * direction), here.theta + move)
        if overshot or (fall and (abs(bend) > _BENT * fall or bounded or fall > scale)):
            break
        length *= _PROBE_RATIO
    return found


def _bend(objective: Objective, move: Tensor, delta: float) -> float:
    """Return the loss's second derivative along ``move``, or infinity if that goes too far."""
    here, z = objective.current, objective.z
    there = objective.trial(here.theta + move, here.solution.eps).solution
    if there.fault:
        return math.inf
    try:
        bend = (there.hypergradient(objective.parameters, delta).z - z).dot(move).item()
    except (CurvatureError, FloatingPointError):
        return math.inf
    # A loss that levels off again shows its rise only in its values.
    rise = there.loss_lower - here.solution.loss_upper
    return max(bend, 2 * rise) if rise > 0 else bend


def _rescaled(objective: Objective, factors: Tensor) -> bool:
    powers = factors.log2().floor().exp2()
    if changed := bool((powers != 1).any()):
        objective.rescale(powers)
    return changed
