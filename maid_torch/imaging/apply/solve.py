"""From a measurement to an image: the energy is stated at the model's level, and minimised."""

import math
from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.imaging.apply.measurement import Masked, Measurement
from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.apply.photons import Photons, richardson_lucy
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.operators import ForwardOperator
from maid_torch.imaging.regularizers import Regularizer
from maid_torch.runtime.modules import copied

Report = Callable[[float], object]
"""Is given the share of the work that has just been done."""

# A prior's weights count against the operator's strength. Its solve starts at a strong one, since
# a weak prior would keep the first guess's artefacts as edges.
_STRONG = 2.0
STRIDE = 3  # between the weights on the way down
ROUGH = 3e-3  # the change of the pixels at which a solve on that way ends


class Setting(NamedTuple):
    """How a model is applied to one image.

    Attributes:
        level: The noise level, in the image's units, that the model's ``sigma`` is to stand for.
        weight: A prior's weight, or ``None`` for the use that the model was trained for.
        white: The value of white. Zero means a blank image.
        accuracy: The error of a pixel that is good enough, if that is more than usual.
        errors: Of a weight that was learned, the held-out error and the classical method's.
        noise: The level of the measurements' noise, or zero if that is unknown.
        photons: For the Poisson likelihood, in place of squares.
        nonnegative: Whether the image is kept from going below zero.
        classical: If the classical method did better and is to be used, its iterations.
    """

    level: float
    weight: float | None = None
    white: float = 1.0
    accuracy: float | None = None
    errors: tuple[float, ...] = ()
    noise: float = 0.0
    photons: Photons | None = None
    nonnegative: bool = False
    classical: int | None = None

    def strong(self, energy: Reconstruction) -> float:
        """Return a weight that is surely not too weak, for the operator and for the noise."""
        return _STRONG * max(energy.operator.strength, (self.noise / self.level) ** 2)


def as_prior(model: Regularizer, operator: ForwardOperator | None = None) -> Reconstruction:
    """Return a frozen copy of ``model`` with a weight, for images of any number of its planes."""
    prior = Reconstruction(copied(model).requires_grad_(False), operator, weight=1.0)
    prior.by_groups = True
    return prior


def first_prior(prior: Reconstruction) -> Reconstruction:
    """Return the prior for a first reconstruction: ``prior`` itself, unless it is guided."""
    if (guiding := prior.regularizer.guiding_prior()) is None:
        return prior
    like = next(prior.parameters())
    return as_prior(guiding, prior.operator).to(like.device, like.dtype)


def state(
    model: Reconstruction, measurement: Measurement, settings: Sequence[Setting]
) -> tuple[Reconstruction, Tensor, Tensor]:
    """Return an energy, the values that it takes, and the gains that its minimisers need.

    The images are scaled until their noise is the model's. That is the same as ``t² R(x / t)``.
    """
    values, channels = measurement.values, model.regularizer.channels
    gains = values.new_tensor([setting.level / model.regularizer.sigma for setting in settings])
    measurement = measurement.scaled(1 / gains.view(-1, *[1] * (values.ndim - 1)))
    operator, setting = measurement.operator, settings[0]
    energy = model.with_operator(operator if measurement.known is None else Masked(measurement))
    if setting.photons is not None:
        energy.fidelity = Photons(*(v / gains.item() for v in setting.photons)).misfit
    energy.nonnegative = setting.nonnegative
    energy.white = model.regularizer.sigma * max(each.white / each.level for each in settings)
    if energy.by_groups and (found := energy.operator.first_guess(values).shape[1]) % channels:
        raise ValueError(
            f"The model has {channels} channels, but the image has {found}. Use a grey model, "
            "such as photo-grey."
        )
    return energy, measurement.values, gains.view(-1, 1, 1, 1)


@torch.no_grad()
def solve(
    model: Reconstruction,
    measurement: Measurement,
    settings: Sequence[Setting],
    report: Report,
    exact: bool = True,
) -> Tensor:
    """Return the images of a measurement, each by its setting. All of them share a weight."""
    first, advance, x = min(settings, key=lambda each: each.level), easing(report, 1.0), None
    if not first.white or first.classical is not None:
        advance(1.0)
        if first.classical and first.photons:
            return next(
                islice(richardson_lucy(measurement, first.photons), first.classical - 1, None)
            )
        return measurement.classical().clamp(min=0 if first.nonnegative else -math.inf)
    wanted = (each.accuracy * first.level / each.level for each in settings if each.accuracy)
    accuracy = min(wanted, default=None)
    energy, values, gains = state(model, measurement, settings)
    if first.weight is not None:
        weigh(energy, first.weight)
        if (guiding := first_prior(model)) is model:
            x = _approached(energy, values, first, advance)
        else:
            leader, its_values, its_gains = state(guiding, measurement, settings)
            x = _approached(leader, its_values, first, advance)
            x = minimise(leader, its_values, x, change=ROUGH, each=advance)
            x = energy.guide = x * (its_gains / gains)
    x = minimise(energy, values, x, accuracy=accuracy, exact=exact, each=advance)
    advance(1.0)
    if first.weight is not None and not first.errors:
        _check(gains * x, measurement, first)
    return gains * x


def _approached(
    energy: Reconstruction, values: Tensor, setting: Setting, each: Callable[..., None]
) -> Tensor | None:
    """Come down from a strong weight, and return where to start with the setting's own."""
    assert setting.weight is not None
    x = None
    for stage in range(round(math.log(setting.strong(energy) / setting.weight, STRIDE)), 0, -1):
        weigh(energy, setting.weight * STRIDE**stage)
        x = minimise(energy, values, x, change=ROUGH, each=each)
    weigh(energy, setting.weight)
    return x


def _check(x: Tensor, measurement: Measurement, setting: Setting) -> None:
    """Raise if a weight that nothing has tested has clearly ruined the result."""
    assert measurement.known is not None
    known = measurement.known.expand_as(measurement.values)
    missed = (measurement.operator(x) - measurement.values)[known].square().mean()
    if (
        missed
        > measurement.values[known].var() / 2
        + (2 * setting.noise) ** 2
        + (ROUGH * setting.white) ** 2
    ):
        fault = "does not explain the measurements. The weight is too strong, or the operator wrong"
    elif measurement.operator.visible(x).square().mean() > (2 * setting.white) ** 2:
        fault = "is far brighter than the measurements suggest. The weight is too weak"
    else:
        return
    raise ValueError(f"The result {fault}. Leave the weight out, to have it learned.")


def weigh(energy: Reconstruction, weight: float) -> None:
    assert energy.log_weight is not None
    energy.log_weight.data.fill_(math.log(weight))


def easing(report: Report, share: float) -> Callable[..., None]:
    """Return what reports a part of the ``share`` that is left, for work of unknown length."""

    def advance(part: float = 1 / 8) -> None:
        nonlocal share
        report(part * share)
        share -= part * share

    return advance
