"""A measurement by any linear operator, with one real image as its unknown."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from maid_torch.imaging.apply.measurement import Measurement
from maid_torch.imaging.noise import white_noise
from maid_torch.imaging.operators import ForwardOperator, LinearOperator, as_operator, check_adjoint

Function = Callable[[Tensor], Tensor]

_LARGEST = 0.97  # Values above this quantile, as in the centre of k-space, are never held out.


def adapt(y: Tensor, operator: Any) -> tuple[Measurement, Function]:
    """Make one real image of the unknown, and return with it what gives it back its own form."""
    if isinstance(operator, tuple | list) and len(operator) == 2:
        operator = LinearOperator(*operator)
    operator = as_operator(operator)
    y, back, added = _batched(y, operator, 4 - y.ndim if operator.planewise else 0)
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
    if operator.planewise and y.ndim == 4 and not y.is_complex():
        whole, marked = operator.with_holes(y)
        measured = Measurement.of_pixels(whole, marked.flatten(0, 1)[None])
    else:
        values = (torch.view_as_real(y.resolve_conj()) if y.is_complex() else y)[None]
        known, values = ~values.isnan(), values.nan_to_num(0.0)
        live = known & (forward(white_noise(like.shape, 0).to(like)) != 0)
        sizes = values.abs()
        largest = sizes[live].cpu().kthvalue(max(1, int(_LARGEST * int(live.sum())))).values.item()
        measured = Measurement(wrapped, values, known, live & (sizes <= largest), pictorial=False)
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
