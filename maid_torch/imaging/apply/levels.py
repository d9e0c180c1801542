"""The kind and the level of noise that a model is to take an image to have."""

from collections.abc import Sequence

from torch import Tensor

from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.files.contents import Contents
from maid_torch.imaging.files.picture import Scale
from maid_torch.imaging.noise import NOISES, Noise, White, estimate_sigma, identified
from maid_torch.imaging.noise.white import unequal_levels

_AGREEMENT = 1.06  # A model's own noise level stays if the estimate is within this factor.
_NO_NOISE = 1e-4  # The least level, for an image that has none. float32 resolves no less.
_LEAST_INVERSE = 0.25  # of the model's level: a weaker regulariser would lose to the damping
_NEAR, _FAR_OFF = 1.5, 4.0  # factors between a level and the estimate
_UNIT = Scale(0, 1)


def check_noise(energy: Reconstruction, name: str, sigma_given: bool) -> None:
    if name not in ("auto", *NOISES):
        raise ValueError(f"`noise` must be one of auto, {', '.join(NOISES)}, not {name!r}.")
    if name not in ("auto", "white") and not energy.operator.denoises:
        raise ValueError(f"Only a denoiser takes {name} noise, and this model is for another task.")
    if name not in ("auto", "white") and energy.fidelity is not None:
        raise ValueError(f"This model has a data term of its own, so it takes no {name} noise.")
    if sigma_given and name in ("shot", "camera"):
        raise ValueError(
            f"A number as sigma means white noise of that level, but {name} noise is measured in "
            "the image. Give only one of the two."
        )


def given_level(sigma: float, image: Tensor, scale: Scale, contents: Contents) -> float:
    """Return a user's noise level as a part of ``scale``, in which ``image`` is given.

    It is in the units of the image's values. But a level of whole numbers that is at most one is a
    part of white. One that makes sense only in other units is refused.
    """
    relative, typed = contents.whole and sigma <= 1, contents.nominal
    level = sigma if relative else sigma / scale.span
    if level * scale.span > max(scale.span, 0 if contents.whole or not typed else typed.span):
        raise ValueError(
            f"`sigma` is {sigma:g}, but black and white are only {scale.span:.5g} apart in this "
            f"image. For a level on the 8-bit scale, give {sigma / 255 * scale.span:.3g}."
        )
    # The other readings: as a part of white or of the type's range, in counts, or of 255.
    others = [sigma, sigma * (typed or scale).span / scale.span, sigma / scale.span]
    others = [sigma / 255] if sigma > 1 else others * (scale != typed)
    if (others := [v for v in others if _ratio(v, level) > _FAR_OFF]) and (
        found := estimate_sigma(image)
    ):
        meant = min(others, key=lambda other: _ratio(other, found))
        if _ratio(meant, found) < _NEAR and _ratio(level, found) > _FAR_OFF:
            better = meant if contents.whole and meant * scale.span <= 1 else meant * scale.span
            raise ValueError(
                f"`sigma` is {sigma:g}, which here means {level * scale.span:.3g} in the image's "
                f"units, where white is {scale}. But its noise is about {found * scale.span:.3g}. "
                f"Give {better:.3g}, or leave `sigma` out to have it measured."
            )
    return level


def _ratio(a: float, b: float) -> float:
    return max(a / b, b / a)


def noises_of(
    energy: Reconstruction,
    images: Sequence[Tensor],
    name: str,
    scale: Scale,
    sigma: float | None = None,
    iso: float | None = None,
) -> list[Noise]:
    """Fit the noise that some images share: one for all channels, or for a grey model one each."""
    # A model that has learned from real pairs knows their noise, and how the estimate reads it.
    free = energy.operator.denoises and energy.calibration == 1 and energy.fidelity is None
    if name == "auto":
        name = identified(images, scale, iso) if free and sigma is None else "white"
    apart = energy.regularizer.channels == 1 and len(images[0]) > 1
    if name == "white":
        apart = apart and free and sigma is None and bool(unequal_levels(images[0]))
    channels = zip(*(image.split(1) for image in images), strict=True) if apart else [images]
    return [NOISES[name](planes, scale, sigma) for planes in channels]


def noise_level(
    energy: Reconstruction, image: Tensor, noise: Noise | None = None
) -> tuple[float, str]:
    """Return the level to restore ``image`` at, and where it is from."""
    own, noise = energy.regularizer.sigma, noise or White([image], _UNIT)
    if noise.given:
        return noise.given, "as given"
    # A data term of the user's is made for noise that the estimate would misread.
    readable = energy.operator.shows_noise and energy.fidelity is None
    if not readable or (reading := noise.level(image)) is None:
        return own, "the model's, as none can be estimated"
    level = reading / energy.calibration if isinstance(noise, White) else reading
    if 1 / _AGREEMENT < level / own < _AGREEMENT:
        return own, "the model's, which the estimate agrees with"
    least = _NO_NOISE if energy.operator.denoises else _LEAST_INVERSE * own
    return max(level, least), "estimated" if level >= least else "the least for this model"
