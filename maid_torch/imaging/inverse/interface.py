"""``reconstruct``: any regulariser, with any linear operator."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from maid_torch.imaging.inverse import prior
from maid_torch.imaging.inverse.measurements import Measurements, white_of
from maid_torch.imaging.model_file import Model, as_regularizer
from maid_torch.imaging.noise import white_noise
from maid_torch.imaging.operators import (
    ForwardOperator,
    LinearOperator,
    Physics,
    as_operator,
    check_adjoint,
)
from maid_torch.imaging.operators.base import Identity
from maid_torch.imaging.operators.inpainting import Inpainting
from maid_torch.imaging.regularizers import Regularizer
from maid_torch.runtime.autograd import thawed

Function = Callable[[Tensor], Tensor]

_LEARNING = 0.85  # its part of the time
_LARGEST = (
    0.97  # Measurements above this quantile, as in the centre of k-space, are never held out.
)


@dataclass(frozen=True, eq=False)
class Reconstructed:
    """What :func:`reconstruct` found.

    Attributes:
        image: The image, shaped as the operator's adjoint gives it.
        weight: The regulariser's weight. Passing it again skips the learning.
        held_out_error: The root mean square error on the measurements that were held out, or
            ``None`` if the weight was given.
        classical_error: The same for the classical reconstruction.
    """

    image: Tensor = field(repr=False)
    weight: float
    held_out_error: float | None = None
    classical_error: float | None = None

    def describe(self, unit: float = 1.0) -> str:
        if self.held_out_error is None or self.classical_error is None:
            return f"weight {self.weight:.3g}, as given"
        return (
            f"weight {self.weight:.3g}, learned; held-out error {unit * self.held_out_error:.3g}, "
            f"against {unit * self.classical_error:.3g} without the prior"
        )


def reconstruct(
    model: Model,
    measurements: Tensor,
    operator: ForwardOperator | Physics | tuple[Function, Function],
    *,
    weight: float | Literal["auto"] = "auto",
    progress: prior.Progress | None = None,
) -> Reconstructed:
    """Minimise ``½‖A x − y‖² + weight · model(x)``, on the device of the measurements.

    The image is scaled to about 0 to 1 for the solve, so any units will do. With a weakly convex
    model, such as ``"photo-grey"``, the result is a local minimum.

    Args:
        model: A regulariser, the path of a ``model.pt``, ``"photo-grey"`` or ``"photo-color"``. A
            grey one treats each channel by itself, and the two parts of a complex image.
        measurements: y, real or complex. NaN stands for one that is missing.
        operator: A: one of ours, a deepinv ``LinearPhysics``, or a function and its adjoint.
        weight: By default it is learned: a tenth of the measurements is held out, and the weight
            is the one with which the others predict them best.
        progress: Called with each share of the work that is done.
    """
    if not isinstance(measurements, Tensor):
        measurements = torch.as_tensor(measurements)
    if not (measurements.is_floating_point() or measurements.is_complex()):
        raise ValueError(f"`measurements` must be real or complex, not {measurements.dtype}.")
    if measurements.isinf().any() or measurements.isnan().all():
        raise ValueError("`measurements` has infinite values, or nothing but NaN.")
    with torch.inference_mode(False), torch.no_grad():
        measured, presented = _adapted(thawed(measurements.detach()), operator)
        found = reconstructed(as_regularizer(model), measured, weight, progress)
        image = presented(measured.operator.visible(found.image))
    return Reconstructed(image, found.weight, found.held_out_error, found.classical_error)


def reconstructed(
    model: Regularizer,
    measured: Measurements,
    weight: float | str,
    progress: prior.Progress | None = None,
    white: float | None = None,
) -> Reconstructed:
    """Return the whole unknown, shape ``(1, C, H, W)``. By default its ``white`` is measured."""
    check_weight(weight)
    report, share, errors = progress or (lambda _: None), 1.0, list[float]()
    if not (white := white or white_of(x := measured.classical())):
        if isinstance(weight, str):
            raise ValueError("The measurements are all zero, so there is nothing to learn from.")
        return Reconstructed(x, weight)
    measured = measured.scaled(1 / white)
    if isinstance(weight, str):
        weight, *errors = prior.learned(model, measured, lambda done: report(_LEARNING * done))
        share -= _LEARNING
    x = prior.solved(model, measured, weight, lambda done: report(share * done))
    return Reconstructed(white * x, weight, *(white * error for error in errors))


def check_weight(weight: float | str) -> None:
    if weight != "auto" and (isinstance(weight, str) or not 0 < weight < math.inf):
        raise ValueError(f"`weight` must be positive and finite, or 'auto', not {weight!r}.")


def _adapted(y: Tensor, operator: Any) -> tuple[Measurements, Function]:
    """Make one real image of the unknown, and return with it what gives it back its own form."""
    if isinstance(operator, tuple | list) and len(operator) == 2:
        operator = LinearOperator(*operator)
    operator = as_operator(operator)
    ours = not isinstance(operator, LinearOperator)
    y, back, added = _batched(y, operator, 4 - y.ndim if ours else 0)
    like = _real(back)

    def unpacked(x: Tensor) -> Tensor:
        if not back.is_complex():
            return x.reshape(-1, *back.shape[1:-2], *x.shape[-2:]) if back.ndim > 2 else x[0, 0]
        return torch.complex(*x[0].chunk(2)).reshape(back.shape)

    def forward(x: Tensor) -> Tensor:
        if (found := operator(unpacked(x))).shape != y.shape:
            raise ValueError(
                f"The operator gives measurements of shape {tuple(found.shape)}, but these have "
                f"{tuple(y.shape)}."
            )
        return (torch.view_as_real(found.resolve_conj()) if y.is_complex() else found)[None]

    def adjoint(v: Tensor) -> Tensor:
        return _real(
            operator.adjoint(torch.view_as_complex(v[0].contiguous()) if y.is_complex() else v[0])
        )

    wrapped = LinearOperator(forward, adjoint)
    check_adjoint(wrapped, like)
    if ours and y.ndim == 4 and not y.is_complex():
        y = y.where(operator.mask(y), torch.nan) if isinstance(operator, Inpainting) else y
        planes = y.flatten(0, 1)[None]  # Our operators treat all planes alike.
        measured = Measurements.of_pixels(
            Identity() if isinstance(operator, Inpainting) else operator, planes
        )
    else:
        values = (torch.view_as_real(y.resolve_conj()) if y.is_complex() else y)[None]
        known, values = ~values.isnan(), values.nan_to_num(0.0)
        live = known & (forward(white_noise(like.shape, 0).to(like)) != 0)
        sizes = values.abs()
        largest = sizes[live].cpu().kthvalue(max(1, int(_LARGEST * int(live.sum())))).values.item()
        measured = Measurements(wrapped, values, known, live & (sizes <= largest), pictorial=False)
    return measured, lambda x: unpacked(x)[(0,) * added]


def _batched(y: Tensor, operator: ForwardOperator, least: int) -> tuple[Tensor, Tensor, int]:
    """Give y the leading axes that the adjoint needs. Return it, its adjoint, and their count."""
    failures = []
    for added in range(max(0, least), 3):
        try:
            back = operator.adjoint((batch := y[(None,) * added]).nan_to_num(0.0))
        except (AssertionError, IndexError, RuntimeError, ValueError) as error:
            failures.append(error)
            continue
        if not 2 <= back.ndim <= 4:
            raise ValueError(
                f"The adjoint gives shape {tuple(back.shape)}, but an image has the shape (H, W), "
                "(C, H, W) or (B, C, H, W)."
            )
        return batch, back, added
    raise ValueError(
        f"The operator's adjoint does not take measurements of shape {tuple(y.shape)}: "
        f"{failures[0]}"
    ) from failures[0]


def _real(image: Tensor) -> Tensor:
    planes = image.reshape(1, -1, *image.shape[-2:])
    return torch.cat([planes.real, planes.imag], 1) if image.is_complex() else planes
