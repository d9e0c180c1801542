"""Each parameter's own scale, in which the default method takes its steps and tests convergence.

Logarithms and weights of order one keep the unit 1. Others get theirs from their size and gradient
at the start, from steps that prove too short, and from a survey of the curvature when progress is
slow or the run is about to end. This is a diagonal preconditioner for θ.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.lower import CurvatureError
from maid_torch.outer.methods.directions import Memory
from maid_torch.outer.objective import Gradient, Objective, certain_decrease
from maid_torch.outer.progress import Pair, Progress
from maid_torch.outer.settings import Settings
from maid_torch.outer.stopping import VANISHED, loss_scale, resolution


@dataclass(frozen=True, eq=False)
class GradientHistory:
    """What the steps so far have shown of each coordinate's gradient."""

    peaks: Tensor | None = None  # its largest size
    straight: Tensor | None = None  # whether the last step, a full one, hardly changed it
    steps: int = 0
    surveyed: int = 0  # the step of the last survey that slow progress called for

    def after(self, z: Tensor) -> "GradientHistory":
        """Take in the gradient that led to a step."""
        peaks = z.abs() if self.peaks is None else self.peaks.maximum(z.abs())
        return replace(self, peaks=peaks, steps=self.steps + 1)

    def rescaled(self, factors: Tensor) -> "GradientHistory":
        return self if self.peaks is None else replace(self, peaks=self.peaks * factors)


class Survey(NamedTuple):
    factors: Tensor  # on the units
    scale: float  # the loss's scale, in the new ones


class _Probe(NamedTuple):
    gain: float  # about how far the loss can fall along the line
    reach: float  # the longest unit that the probe supports
    inverse_root: float  # one over the root of the curvature


@dataclass(frozen=True)
class Scaling:
    """The rules that choose the units.

    Attributes:
        ordinary: A size within this factor of one keeps the unit 1. No unit grows by more at once.
        slope_change: A move is long enough to show the curvature once it changes the slope by this
            part.
        short_move: Progress is slow while no coordinate moves by more than this part of its unit,
        slow_steps: in so many steps.
        max_blocks: A survey probes the coordinates in about so many groups, if there are more.
        probes: The most moves that it tries for each,
        probe_ratio: whose lengths differ by this factor.
    """

    ordinary: float = 32
    slope_change: float = 0.25
    short_move: float = 0.03
    slow_steps: int = 6
    max_blocks: int = 16
    probes: int = 16
    probe_ratio: float = 8

    def first_units(self, theta: Tensor, z: Tensor, loss: float) -> Tensor:
        """Return the first units, from the parameters' sizes and the first hypergradient."""
        sizes = theta.abs()
        # A small value counts as a scale only if a move of one would change the loss by far more
        # than its size. Otherwise it may just be a start near zero.
        reach = sizes.maximum(abs(loss) / z.abs())
        small = reach.where((reach > 0) & (reach < 1 / self.ordinary), 1.0)
        return _powers_of_two((sizes / 2).where(sizes > self.ordinary, small))

    def lengthened(
        self, gradients: GradientHistory, pair: Pair, z: Tensor
    ) -> tuple[Tensor, GradientHistory]:
        """Return factors on the units, above one where two full steps hardly changed z."""
        moves, change = pair[0].abs(), (pair[1] / z).abs()
        growth = (self.slope_change * moves / change).clamp(1, self.ordinary)
        straight = (moves >= 0.5) & (growth >= 2)
        # One such step may only have straddled an inflection, beyond which lies a plateau.
        twice = straight & (False if gradients.straight is None else gradients.straight)
        return _powers_of_two(growth.where(twice, 1.0)), replace(gradients, straight=straight)

    def is_slow(self, gradients: GradientHistory, memory: Memory) -> bool:
        """Whether a few stiff coordinates hold the others back. It says so ever more rarely."""
        if gradients.peaks is None or gradients.steps < max(
            self.slow_steps, 2 * gradients.surveyed
        ):
            return False
        moves = [s.abs().max().item() for s, _ in memory.pairs[-self.slow_steps :]]
        peaks = gradients.peaks[gradients.peaks > 0].sort().values
        if not moves or max(moves) > self.short_move:
            return False
        return bool(VANISHED * peaks[-1] >= peaks[len(peaks) // 4])

    def survey(
        self,
        objective: Objective,
        settings: Settings,
        progress: Progress,
        gradients: GradientHistory,
        gradient: Gradient,
    ) -> Survey | None:
        """See whether a parameter only looks finished because its unit is too small.

        If so, measure every unit, so that a move of one changes the loss alike.
        """
        z = gradient.z
        peaks = z.abs() if gradients.peaks is None else gradients.peaks.maximum(z.abs())
        scale = loss_scale(objective, settings, progress)
        blocks = self._blocks(peaks * (z != 0))
        if len(blocks) < 2 or not scale:
            return None

        @cache
        def probe(index: int) -> _Probe:
            return self._probe(objective, gradient, blocks[index], scale, progress.accuracy.delta)

        unsettled = z.abs() > VANISHED * peaks
        gains = [probe(index).gain for index, block in enumerate(blocks) if unsettled[block].any()]
        if (gain := max(gains, default=0.0)) <= resolution(objective, settings, progress):
            return None
        change, factors = min(scale, gain), torch.ones_like(z)
        for index, block in enumerate(blocks):
            factors[block] = min(probe(index).reach, math.sqrt(change) * probe(index).inverse_root)
        factors = _powers_of_two(factors)
        return Survey(factors, math.sqrt(scale * change)) if (factors != 1).any() else None

    def _blocks(self, peaks: Tensor) -> list[Tensor]:
        """Group the coordinates that have a gradient: singly, or if they are many, by its size."""
        keys = torch.arange(len(peaks), dtype=peaks.dtype, device="cpu")
        if (live := peaks > 0).sum() > self.max_blocks:
            keys = peaks.log2()
            keys = (
                keys / max(4, (keys[live].max() - keys[live].min()).item() / self.max_blocks)
            ).floor()
        return [live & (keys == key) for key in keys[live].unique()]

    def _probe(
        self, objective: Objective, gradient: Gradient, block: Tensor, scale: float, delta: float
    ) -> _Probe:
        """Go downhill in ``block`` until the slope has changed, and measure the curvature."""
        here, parameters, z = objective.current, objective.parameters, gradient.z * block
        direction, length = z / z.abs().max(), 1 / self.probe_ratio
        found, overshot = _Probe(0.0, 1.0, math.inf), False
        for _ in range(self.probes):
            wanted = here.theta - length * direction
            move = parameters.project(wanted) - here.theta
            fall = -z.dot(move).item()
            curvature = _second_derivative(objective, gradient.whole, move, delta) if fall else 0.0
            if not curvature < self.probe_ratio**2 * scale:
                length, overshot = length / self.probe_ratio, True
                continue
            if fall:
                reach = length * self.probe_ratio if overshot else max(length, 1.0)
                found = _Probe(fall, reach, math.inf)
                if curvature > 0:
                    found = _Probe(
                        fall * min(1, fall / curvature) / 2, reach, length / math.sqrt(curvature)
                    )
            bounded = torch.equal(
                parameters.project(wanted - length * direction), here.theta + move
            )
            if overshot or (
                fall and (abs(curvature) > self.slope_change * fall or bounded or fall > scale)
            ):
                break
            length *= self.probe_ratio
        return found


def _second_derivative(objective: Objective, z: Tensor, move: Tensor, delta: float) -> float:
    """Return the loss's second derivative along ``move``, or infinity if that goes too far."""
    here = objective.current
    there = objective.trial(here.theta + move, here.solution.eps)
    if not there.finite:
        return math.inf
    try:
        curvature = (objective.hypergradient(there, delta).z - z).dot(move).item()
    except (CurvatureError, FloatingPointError):
        return math.inf
    # A loss that levels off again shows its rise only in its values.
    rise = certain_decrease(there, here)
    return max(curvature, 2 * rise) if rise > 0 else curvature


def _powers_of_two(factors: Tensor) -> Tensor:
    return factors.log2().floor().exp2()


scaling = Scaling()
