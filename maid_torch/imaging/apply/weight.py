"""Choosing a prior's level from the noise, and its weight on measurements that are held out."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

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

LEVEL = 0.05
"""The least noise level that a prior is set to, for an image from 0 to 1."""

LEARNING = 3
"""Learning a weight takes about as long as so many solves."""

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
    """A search in long strides and then in half of one, on the error of measurements held out.

    It takes no derivatives. With a prior that is not convex, a small change of the weight stays in
    the same local minimum, so the slope there says little of what a new solve would give.

    Attributes:
        weakest: The least weight, over the operator's strength.
        strongest: The largest, over the first.
        stride_gain: A weaker weight may keep artefacts, so it must gain this part of the error that
            is not noise.
        least_excess: The part of an error that counts as more than noise, however that is read.
        least_held: With fewer measurements to hold out, the weight must be given.
    """

    weakest: float = 1e-3
    strongest: float = 25.0
    stride_gain: float = 0.03
    least_excess: float = 0.1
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
            residual = (measurement.operator(image) - measurement.values) * held
            return (residual / setting.white).square()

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
            advance = easing(report, 1.0)
            x, weight = self._searched(
                energy, values, first, bounds, error, excess, measurement.slack, advance
            )
            advance(1.0)
            least = measurement.caution * error(x).item() * (setting.white / setting.level) ** 2
            setting = setting._replace(weight=max(least, weight))
            spread = (measurement.values[held] / setting.white).var().item()
            return _judged(
                setting, squares(gain * x)[held], training, lambda v: squares(v)[held], spread
            )

    def _searched(
        self,
        energy: Reconstruction,
        values: Tensor,
        first: float,
        bounds: tuple[float, float],
        error: Callable[[Tensor], Tensor],
        excess: Callable[[float], float],
        slack: float,
        each: Callable[..., None],
    ) -> tuple[Tensor, float]:
        """Return the best solution, and the strongest weight whose error is within the slack."""
        solutions: dict[float, Tensor] = {}  # by the strides from the first weight
        errors: dict[float, float] = {}

        def tried(place: float) -> float:
            """A weight that is too weak keeps artefacts for good, so start from a stronger one."""
            if not bounds[0] < first * STRIDE**place < bounds[1]:
                return math.inf
            if place not in errors:
                source = min((v for v in errors if v > place), default=max(errors, default=None))
                weigh(energy, first * STRIDE**place)
                start = None if source is None else solutions[source]
                solutions[place] = minimise(energy, values, start, change=ROUGH, each=each)
                errors[place] = error(solutions[place]).item()
            return errors[place]

        best, least = 0.0, tried(0.0)
        for stride in (1.0, 0.5):
            needed = stride * self.stride_gain
            while least - (found := tried(best - stride)) > needed * excess(least):
                best, least = best - stride, found
            while (found := tried(best + stride)) < least:
                best, least = best + stride, found
        weaker, stronger = (tried(best + side) - least for side in (-0.5, 0.5))
        if 0 < (curvature := 2 * (weaker + stronger)) < math.inf:  # of the parabola through them
            vertex = min(max((weaker - stronger) / (2 * curvature), -0.25), 0.25)
            place = best + vertex + min(0.5, math.sqrt(slack * excess(least) / curvature))
            return solutions[best], first * STRIDE**place
        return solutions[best], first * STRIDE**best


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
