"""From a slice of multi-coil k-space to a measurement, and from a solution to a magnitude image.

k-space is complex, shape ``(coils, rows, columns)``, with its zero frequency at ``n // 2``.
"""

from typing import cast

import torch
from torch import Tensor

from maid_torch.imaging.apply.measurement import Measurement
from maid_torch.imaging.operators import CoilSampling
from maid_torch.imaging.scanners.folds import second_set

_LEAST_CENTRE, _MOST_CENTRE = 6, 24  # samples a side, for the sensitivities
_ROUNDING = 3e-7  # of the largest sample
_CAUTION = 2.0  # A sample on a measured line is far easier to predict than a whole line is.
_SLACK = 0.025
_SPIKE = 30  # times its neighbours
_NEAR = 2  # samples from the middle, within which an echo is left where it is


def images_of(kspace: Tensor) -> Tensor:
    """Return each coil's image, by the unitary inverse transform."""
    spectra = torch.fft.ifftshift(kspace, (-2, -1))
    images: Tensor = torch.fft.fftshift(torch.fft.ifft2(spectra, norm="ortho"), (-2, -1))
    return images


def zero_filled(kspace: Tensor) -> Tensor:
    """Return the classical reconstruction: the root sum of squares of the coils' images."""
    return images_of(kspace).abs().square().sum(0).sqrt()


def _sampled(kspace: Tensor) -> Tensor:
    """Mark what was measured. An FFT there and back leaves rounding errors in the rest."""
    sizes = kspace.abs().amax(0)
    return sizes > _ROUNDING * sizes.max()


def _echo(kspace: Tensor) -> tuple[int, ...]:
    """Return the shift that brings an echo to the middle, if it is far from there.

    That only tilts the image's phase, which the sensitivities then hold.
    """
    shifts = (size // 2 - at for size, at in zip(kspace.shape[1:], _peak(kspace), strict=True))
    return tuple(shift if abs(shift) > _NEAR else 0 for shift in shifts)


def _peak(kspace: Tensor) -> tuple[int, int]:
    """Return the place of the strongest sample that has a strong neighbour, as a spike has not."""
    sizes = kspace.abs().double().square().sum(0).sqrt().cpu()
    beside = torch.stack([sizes.roll(step, axis) for step in (1, -1) for axis in (0, 1)]).amax(0)
    return divmod(int(sizes.where(sizes <= _SPIKE * beside, 0.0).argmax()), sizes.shape[1])


def check_kspace(kspace: Tensor, calibrates: bool) -> None:
    """Raise unless the slice is laid out as expected, and if it ``calibrates``, has a centre."""
    if not kspace.isfinite().all():
        raise ValueError(
            "k-space has NaN or infinite values. Put zeros where nothing was measured."
        )
    places = zip((-2, -1), _peak(kspace), kspace.shape[1:], strict=True)
    if kspace.any() and (
        axes := tuple(a for a, at, size in places if (at + 1) % size <= 2 < size // 2)
    ):
        raise ValueError(
            "k-space has its zero frequency in a corner, or at an edge, but it must be in the "
            f"middle. Apply numpy.fft.fftshift(kspace, axes={axes})."
        )
    sides = _centre(_sampled(kspace).roll(_echo(kspace), (0, 1)))
    if calibrates and kspace.any() and min(sides) < _LEAST_CENTRE:
        raise ValueError(
            f"k-space has no fully sampled centre to estimate the coils' sensitivities from: only "
            f"{sides[0]}×{sides[1]} samples there are complete, and {_LEAST_CENTRE} a side are "
            "needed. Give --sensitivities, or check that the axes are (coils, rows, columns)."
        )


def _window(shape: torch.Size, sides: list[int]) -> tuple[slice, ...]:
    firsts = [size // 2 - side // 2 for size, side in zip(shape, sides, strict=True)]
    return tuple(slice(first, first + side) for first, side in zip(firsts, sides, strict=True))


def _centre(sampled: Tensor) -> list[int]:
    """Return the sides of a full rectangle around the zero frequency, grown one side at a time."""
    sides = [1, 1] if sampled[_window(sampled.shape, [1, 1])].all() else [0, 0]
    for axis in (0, 1) * (_MOST_CENTRE - 1) * sides[0]:
        wider = [side + (index == axis) for index, side in enumerate(sides)]
        if wider[axis] <= sampled.shape[axis] and sampled[_window(sampled.shape, wider)].all():
            sides = wider
    return sides


def measurement(kspace: Tensor, sensitivities: Tensor | None = None) -> Measurement:
    """Return a slice with its operator. Without sensitivities, its centre gives them.

    Those are the coils' blurred images over their root sum of squares. They also hold the image's
    smooth phase, which leaves an image that is nearly real.
    """
    if sensitivities is None:
        kspace = kspace.roll(_echo(kspace), (1, 2))
    sampled = _sampled(kspace)
    sides = _centre(sampled.cpu())
    centre = torch.zeros(sampled.shape, device="cpu")
    tapers = [torch.hann_window(side + 2, periodic=False, device="cpu")[1:-1] for side in sides]
    centre[_window(sampled.shape, sides)] = tapers[0].outer(tapers[1])
    centre = centre.to(kspace.device)
    maps = images_of(kspace * centre) if sensitivities is None else sensitivities.to(kspace)
    sizes = maps.abs().square().sum(-3, keepdim=True).sqrt()
    maps = maps / sizes.where(sizes > 0, 1.0)
    if sensitivities is None:
        second = second_set(kspace[:, *_window(sampled.shape, sides)], maps)
        maps = maps if second is None else torch.stack([maps, second])
    sampled, spare = (torch.fft.ifftshift(mask) for mask in (sampled, sampled & (centre == 0)))
    values = torch.view_as_real(torch.fft.fft2(images_of(kspace), norm="ortho"))[None]
    known, spare = (mask[None, None, ..., None] for mask in (sampled, spare))
    coils = CoilSampling(maps, sampled)
    return Measurement(
        coils, values * known, known, spare, pictorial=False, caution=_CAUTION, slack=_SLACK
    )


def magnitude(
    kspace: Tensor, measured: Measurement, x: Tensor, padding: Tensor, own: bool
) -> Tensor:
    """Return the root sum of squares of the coils, with ``x`` filling in what was not measured.

    The columns of ``kspace`` that are ``padding`` stay zero. ``own`` says that the sensitivities
    were estimated from it.
    """
    coils = cast(CoilSampling, measured.operator)
    spectra = measured.values.where(coils.sampled, coils.spectra(x))
    padding = padding.roll(_echo(kspace)[1] * own)
    spectra = spectra * ~torch.fft.ifftshift(padding).to(x.device)[:, None]
    images = torch.fft.ifft2(torch.view_as_complex(spectra)[0], norm="ortho")
    result: Tensor = images.abs().square().sum(0).sqrt()
    return result
