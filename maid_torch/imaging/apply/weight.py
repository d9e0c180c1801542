"""Choosing a prior's level from the noise, and its weight on measurements that are held out."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from maid_torch.imaging.apply.measurement import Measurement, white_of
from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.apply.photons import Photons, richardson_lucy
from maid_torch.imaging.apply.solve import (
    ROUGH,
    STRIDE,
    Report,
    Setting,
    easing,
    first_prior,
    state,
    weigh,
)
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.noise import estimate_sigma
from maid_torch.optimizer import MAIDOptimizer
from maid_torch.outer.driver import LittleGain, drive
from maid_torch.outer.history import StepRecord
from maid_torch.problem import BilevelProblem

LEVEL = 0.05
"""The least noise level that a prior is set to, for an image from 0 to 1."""

LEARNING = 6
"""Learning a weight takes about as long as so many solves."""

LOCAL_SOLVES: dict[str, Any] = {"convex": False, "use_float64": False, "max_iterations": 40}
"""For a bilevel problem with such a prior. Longer solves move pixels that no measurement sees."""

_ABOVE_NOISE = 1.5  # A prior that is set lower keeps the first guess's noise as edges.
_UNEXPLAINED = 0.8  # of the variance of the measurements that were held out
_SIGNIFICANT = 3  # standard errors
_MOST_LUCY = 300  # iterations


def check_weight(weight: float | str) -> None:
    if weight != "auto" and (isinstance(weight, str) or not 0 < weight < math.inf):
        raise ValueError(f"`weight` must be positive and finite, or 'auto', not {weight!r}.")


def choose(
    prior: Reconstruction,
    measurement: Measurement,
    weight: float | str,
    report: Report,
    *,
    white: float | None = None,
    sigma: float | None = None,
    shot: bool = False,
    nonnegative: bool = False,
) -> Setting:
    """Return the setting for a measurement, and for others like it.

    Args:
        prior: The model.
        measurement: What the level and the weight are to suit.
        weight: Or ``"auto"`` to learn it.
        report: Is told of the progress.
        white: By default that of the classical reconstruction.
        sigma: The noise level, from which the weight then follows.
        shot: Whether the measurements count photons.
        nonnegative: Whether the image must not be negative.
    """
    check_weight(weight)
    guess = measurement.classical()
    white = white_of(guess) if white is None else white
    noise = sigma or measurement.noise()
    level = max(LEVEL * white, _ABOVE_NOISE * (sigma or _noise_in(guess, measurement)))
    photons = Photons.of(measurement) if shot and white else None
    setting = Setting(
        level, None, white, noise=noise, photons=photons, nonnegative=nonnegative or shot
    )
    if sigma or not isinstance(weight, str):
        return setting._replace(weight=(sigma / level) ** 2 if sigma else float(weight))
    if not white:
        raise ValueError("The measurements are all zero, so there is nothing to learn from.")
    return search(first_prior(prior), measurement, setting, report)


def _noise_in(guess: Tensor, measurement: Measurement) -> float:
    """Return the noise of a first guess. An operator colours it, so two readings are taken."""
    image = measurement.operator.visible(guess)[0]
    if (estimate := estimate_sigma(image)) is None:
        return 0.0
    rough = image.diff(dim=1).diff(dim=2).abs()
    # The median of |N(0, 1)| is 0.6745, and two differences double the noise.
    finest = rough[rough > 0].median().nan_to_num().item() / (2 * 0.6745)
    return max(finest, estimate)


@dataclass(frozen=True)
class WeightSearch:
    """A search in long strides, and then MAID, on the error of measurements that are held out.

    A gain is a part of that error, less what is noise.

    Attributes:
        weakest: The least weight, over the operator's strength.
        strongest: The largest, over the first.
        stride_gain: The strides end at less, since the weight may already be weak enough to keep
            artefacts.
        step_gain: MAID ends at less.
        least_excess: The part of an error that counts as more than noise, however that is read.
        budget: MAID's work.
        first_accuracy: MAID's first ε and δ, relative to the image and to the loss's gradient.
        stride_time: The strides' share of the progress bar.
        least_held: With fewer measurements to hold out, the weight must be given.
    """

    weakest: float = 1e-3
    strongest: float = 25.0
    stride_gain: float = 0.03
    step_gain: float = 0.015
    least_excess: float = 0.1
    budget: float = 750
    first_accuracy: float = 0.01
    stride_time: float = 0.3
    least_held: int = 20

    def __call__(
        self, prior: Reconstruction, measurement: Measurement, setting: Setting, report: Report
    ) -> Setting:
        """Find the weight with which the other measurements best predict a tenth of them."""
        training, held = measurement.split()
        if (count := int((held := held.expand_as(measurement.values)).sum())) < self.least_held:
            raise ValueError(
                "There are too few measurements to learn the weight from. Give a weight."
            )
        with torch.no_grad():
            energy, values, gain = state(prior, training, [setting])

        def squares(image: Tensor) -> Tensor:
            return (
                (measurement.operator(image) - measurement.values) * held / setting.white
            ).square()

        def error(x: Tensor) -> Tensor:
            return squares(gain * x).sum()[None] / count

        def excess(square: float) -> float:
            """Return the part of a mean squared error that is not noise."""
            return max(square - (setting.noise / setting.white) ** 2, self.least_excess * square)

        with torch.no_grad():
            first = setting.strong(energy)
            if not measurement.pictorial:  # Its noise is unknown, but is less than any error.
                bound = error(energy.operator.first_guess(values)).item()
                first = max(first, bound * (setting.white / setting.level) ** 2)
            bounds = self.weakest * energy.operator.strength, self.strongest * first
            advance = easing(report, 1.0 if setting.nonnegative else self.stride_time)
            x = self._approach(energy, values, first, bounds, error, excess, advance)
            advance(1.0)
        if (
            not setting.nonnegative
        ):  # With a bound, solves for a derivative cost more than strides do.
            x = self._refine(
                energy,
                values,
                x,
                bounds,
                error,
                excess,
                lambda s: report((1 - self.stride_time) * s),
            )
        assert energy.log_weight is not None
        with torch.no_grad():
            least = measurement.caution * error(x).item() * (setting.white / setting.level) ** 2
            setting = setting._replace(weight=max(least, energy.log_weight.exp().item()))
            spread = (measurement.values[held] / setting.white).var().item()
            return _judged(
                setting, squares(gain * x)[held], training, lambda v: squares(v)[held], spread
            )

    def _approach(
        self,
        energy: Reconstruction,
        values: Tensor,
        first: float,
        bounds: tuple[float, float],
        error: Callable[[Tensor], Tensor],
        excess: Callable[[float], float],
        each: Callable[..., None],
    ) -> Tensor:
        """Move the weight in long strides while the error falls, and return the solution there.

        A weight that is too weak keeps artefacts for good, so each stride starts from the best so
        far.
        """

        def solved(weight: float, start: Tensor | None) -> Tensor:
            weigh(energy, weight)
            return minimise(energy, values, start, change=ROUGH, each=each)

        x = solved(best := first, None)
        least = error(x).item()
        for length in (STRIDE, *[math.sqrt(STRIDE)] * energy.nonnegative):
            begun = best
            for stride in (1 / length, length):
                while bounds[0] < best * stride < bounds[1]:
                    trial = solved(best * stride, x)
                    if not least - (found := error(trial).item()) > self.stride_gain * excess(
                        least
                    ):
                        break
                    x, best, least = trial, best * stride, found
                if best != begun:
                    break
        weigh(energy, best)
        return x

    def _refine(
        self,
        energy: Reconstruction,
        values: Tensor,
        x: Tensor,
        bounds: tuple[float, float],
        error: Callable[[Tensor], Tensor],
        excess: Callable[[float], float],
        report: Report,
    ) -> Tensor:
        """Let MAID go on from the strides' weight, and return the solution where it ends."""
        problem = BilevelProblem(energy, lambda x, _: error(x), x, values, **LOCAL_SOLVES)
        optimizer = MAIDOptimizer(
            [{"params": [energy.log_weight], "bounds": tuple(map(math.log, bounds))}],
            budget=self.budget,
            eps=self.first_accuracy * x.norm().item(),
            delta=self.first_accuracy * torch.autograd.functional.jacobian(error, x).norm().item()
            or None,
            max_move=math.log(STRIDE) / 2,
        )
        shown = 0.0

        def watch(work: float) -> None:
            nonlocal shown
            report((work - shown) / self.budget)
            shown = work

        def keep_solution(record: StepRecord) -> None:
            nonlocal x
            x = problem.state_dict()["x"] if record["step_size"] else x

        little = LittleGain(lambda loss, fall: self.step_gain * excess(loss), steps=1)
        drive(optimizer, problem, after_step=keep_solution, watch=watch, little_gain=little)
        watch(self.budget)
        return x


search = WeightSearch()


def _judged(
    setting: Setting,
    ours: Tensor,
    training: Measurement,
    squares: Callable[[Tensor], Tensor],
    spread: float,
) -> Setting:
    """Compare our squared errors with the classical method's, which takes over if it is better."""
    theirs, steps = squares(training.classical()), 0
    # Under strong noise a far worse image predicts about as well, so a tie is no reason to switch.
    doubt = _SIGNIFICANT * (ours - theirs).std().item() / math.sqrt(len(ours))
    if setting.photons is not None:  # This rival is tuned, and a tie is as good as ours.
        iterates = islice(richardson_lucy(training, setting.photons), _MOST_LUCY)
        theirs, doubt = torch.full_like(ours, math.inf), 0.0
        for count, x in enumerate(iterates, 1):
            if (found := squares(x)).mean() < theirs.mean():
                theirs, steps = found, count
            if count > 2 * steps + STRIDE:
                break
    loss, classical = ours.mean().item(), theirs.mean().item()
    lost = not loss <= classical + doubt
    noise = (setting.noise / setting.white) ** 2
    if lost:
        warnings.warn(
            "The prior predicts the held-out measurements no better than the classical method "
            "does, so the result is the classical one.",
            stacklevel=5,
        )
    elif loss > max(_UNEXPLAINED * max(spread, classical), _ABOVE_NOISE * noise):
        raise ValueError(
            "The prior predicts the held-out measurements no better than the classical method "
            "does, and neither explains them. Check that the operator is the one that made them. "
            "If they are nearly all noise, no weight can be learned, so give one."
        )
    errors = tuple(setting.white * math.sqrt(square) for square in (loss, classical))
    return setting._replace(errors=errors, classical=steps if lost else None)
