"""``restore`` and ``reconstruct``."""

import math
import os
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from maid_torch.imaging.apply.adapt import Function, adapt
from maid_torch.imaging.apply.levels import check_noise, given_level
from maid_torch.imaging.apply.restorer import SAMPLE, Plane, Restorer
from maid_torch.imaging.apply.solve import Report, as_prior, solve
from maid_torch.imaging.apply.weight import LEARNING, choose
from maid_torch.imaging.energy import warn_if_local
from maid_torch.imaging.files.contents import Contents
from maid_torch.imaging.files.picture import Scale
from maid_torch.imaging.model_file import Model, as_plain_prior, as_reconstruction, on_device
from maid_torch.imaging.noise import NoiseName
from maid_torch.imaging.operators import ForwardOperator, Physics
from maid_torch.imaging.outliers import bulk
from maid_torch.runtime.autograd import recordable
from maid_torch.runtime.modules import converted


def restore(
    model: Model,
    image: Tensor,
    *,
    sigma: float | Literal["auto"] | None = "auto",
    mask: Tensor | None = None,
    progress: Report | None = None,
    noise: NoiseName = "auto",
    exact: bool = False,
    volume: bool = False,
) -> Tensor:
    """Return the restored image on the device of ``image``, as ``maid-torch restore`` would.

    A grey model treats each channel of an image by itself. The work is done in overlapping tiles,
    on the device of the model, or of the image if the model is given by its name or path.

    Args:
        model: A regulariser (to denoise), a :class:`Reconstruction`, the path of a ``model.pt``,
            or ``"photo-grey"``, ``"photo-grey-adaptive"`` or ``"photo-color"``.
        image: What was observed, shape ``(C, H, W)``, in any units.
        sigma: The level of its white noise, in those units. By default it is measured.
        mask: For inpainting, which pixels are known, shape ``(H, W)``. NaN is missing in any case,
            and a denoiser leaves it as it is.
        progress: Called with each share of the work that is done.
        noise: For a denoiser, its kind: ``"white"``, ``"shot"``, ``"camera"`` or ``"rician"``.
            By default it is told from the image.
        exact: Minimise the energy in full. Otherwise a denoiser takes its schedule of ten steps
            if it has one, which is several times quicker, and about as good.
        volume: Denoise the planes of ``image`` as one volume. Its shape is then ``(D, H, W)`` or
            ``(C, D, H, W)``.

    Example:
        >>> noisy = 0.5 + 0.05 * torch.randn(1, 32, 32)
        >>> bool(restore("photo-grey", noisy).std() < 0.02)
        True
    """
    if not (
        isinstance(image, Tensor) and image.is_floating_point() and image.ndim in (3, 3 + volume)
    ):
        shapes = "(D, H, W) or (C, D, H, W)" if volume else "(C, H, W)"
        raise ValueError(f"`image` must be a floating-point tensor of shape {shapes}.")
    if sigma not in (None, "auto") and (isinstance(sigma, str) or not 0 < sigma < math.inf):
        raise ValueError(f"`sigma` must be positive and finite, or 'auto', not {sigma!r}.")
    energy = as_reconstruction(model)
    if isinstance(model, str | os.PathLike):
        energy = on_device(energy, image.device)
    warn_if_local(energy)
    check_noise(energy, noise, sigma not in (None, "auto"))
    contents = _contents(image := image.detach())
    scale = contents.scale() if energy.operator.any_size else Scale(0, 1)
    scale = scale.from_zero() if energy.operator.fills_holes and mask is None else scale
    image = image if scale == (0, 1) else (image - scale.black) / scale.span
    image, level = energy.operator.marked(image, mask), None
    if sigma is not None and not isinstance(sigma, str):
        level = given_level(sigma, image.flatten(0, -3), scale, contents)
    restorer = Restorer(energy, level, noise, exact=exact, scale=scale)
    if volume:
        planes = list(image.reshape(-1, *image.shape[-3:]).unbind(1))
        restorer.fit(None, planes[:: math.ceil(len(planes) / SAMPLE)])
        found_planes, _ = restorer.restore_volume(
            list(map(Plane, planes)), progress or (lambda _: None)
        )
        result = torch.stack(found_planes, 1).view(image.shape)
    else:
        (result,) = restorer.restore([Plane(image)], progress)
    return result if scale == (0, 1) else result * scale.span + scale.black


def _contents(image: Tensor) -> Contents:
    """Describe an image as the command would its file."""
    if (holes := image.isnan()).all():
        raise ValueError("Every pixel of the image is NaN.")
    low, high = (limit.item() for limit in (image[~holes] if holes.any() else image).aminmax())
    if math.isinf(high - low):
        raise ValueError("The image has infinite pixels.")
    return Contents((), "float32", 1, low, high, bool(holes.any()), bulk(image)).without_outliers()


@dataclass(frozen=True, eq=False)
class Reconstructed:
    """What :func:`reconstruct` found.

    Attributes:
        image: The image, shaped as the operator's adjoint gives it.
        weight: The regulariser's weight. Passing it again skips the learning.
        held_out_error: The root mean square error on the measurements that were held out, or
            ``None`` if the weight was given.
        classical_error: The same for the classical reconstruction.
        classical: Whether that did better, so that ``image`` is the classical one.
    """

    image: Tensor = field(repr=False)
    weight: float
    held_out_error: float | None = None
    classical_error: float | None = None
    classical: bool = False


def reconstruct(
    model: Model,
    measurements: Tensor,
    operator: ForwardOperator | Physics | tuple[Function, Function],
    *,
    weight: float | Literal["auto"] = "auto",
    progress: Report | None = None,
    noise: Literal["white", "shot"] = "white",
    nonnegative: bool = False,
) -> Reconstructed:
    """Minimise ``½‖A x − y‖² + weight · model(x)``, on the device of the measurements.

    The image is scaled to about 0 to 1 for the solve, so any units will do. With a weakly convex
    model, such as ``"photo-grey"``, the result is a local minimum.

    It returns an object with the ``image`` and the ``weight``. If the weight was learned, that also
    has the ``held_out_error``, the ``classical_error``, and whether the image is the ``classical``
    one.

    Args:
        model: A regulariser, the path of a ``model.pt``, ``"photo-grey"`` or ``"photo-color"``. A
            grey one treats each channel by itself, and the two parts of a complex image.
        measurements: y, real or complex. NaN stands for one that is missing.
        operator: A: one of ours, a deepinv ``LinearPhysics``, or a function and its adjoint.
        weight: By default it is learned: a tenth of the measurements is held out, and the weight
            is the one with which the others predict them best.
        progress: Called with each share of the work that is done.
        noise: ``"shot"`` takes the Poisson likelihood in place of squares, for counts of photons.
            It implies ``nonnegative``.
        nonnegative: Keep the image from going below zero.

    Example:
        >>> from maid_torch.imaging import Blur, TotalVariation
        >>> image, blur = torch.eye(2).repeat_interleave(8, 0).repeat_interleave(8, 1), Blur(1.0)
        >>> blurred = blur(image[None, None])
        >>> sharp = reconstruct(TotalVariation(), blurred, blur, weight=0.1).image
        >>> bool((sharp - image).norm() < (blurred - image).norm() / 2)
        True
    """
    if not isinstance(measurements, Tensor):
        measurements = torch.as_tensor(measurements)
    if not (measurements.is_floating_point() or measurements.is_complex()):
        raise ValueError(f"`measurements` must be real or complex, not {measurements.dtype}.")
    if measurements.isinf().any() or measurements.isnan().all():
        raise ValueError("`measurements` has infinite values, or nothing but NaN.")
    if noise not in ("white", "shot"):
        raise ValueError(f"`noise` must be 'white' or 'shot' here, not {noise!r}.")
    if noise == "shot" and measurements.is_complex():
        raise ValueError("Counts of photons are real, but these measurements are complex.")
    report, part = progress or (lambda _: None), (weight == "auto") * LEARNING / (LEARNING + 1)
    with torch.inference_mode(False), torch.no_grad():
        measurement, to_user_layout = adapt(recordable(measurements.detach()), operator)
        if (nonnegative or noise == "shot") and to_user_layout(
            measurement.classical()
        ).is_complex():
            raise ValueError("A complex image has no sign, so it cannot be kept nonnegative.")
        values = measurement.values
        warn_if_local(
            prior := converted(as_prior(as_plain_prior(model)), values.dtype, values.device)
        )
        setting = choose(
            prior,
            measurement,
            weight,
            lambda done: report(part * done),
            shot=noise == "shot",
            nonnegative=nonnegative,
        )
        x = solve(prior, measurement, [setting], lambda done: report((1 - part) * done))
        image = to_user_layout(measurement.operator.visible(x))
    assert setting.weight is not None
    ours, theirs = setting.errors or (None, None)
    return Reconstructed(image, setting.weight, ours, theirs, setting.classical is not None)
