"""The hyperparameters as one vector, with their bounds."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from maid_torch.runtime.precision import to_host


class Parameters:
    """The trainable tensors of some parameter groups, seen as a float64 vector on the CPU.

    Groups may then mix shapes, types and devices, and the outer iteration never waits on a device.
    """

    def __init__(self, groups: Sequence[Mapping[str, Any]]) -> None:
        entries = [
            (tensor, *limits(tensor, group.get("bounds")))
            for group in groups
            for tensor in group["params"]
            if tensor.requires_grad
        ]
        if not entries:
            raise ValueError("No parameter reaches the loss: all are frozen (requires_grad=False).")
        self.tensors, lows, highs = zip(*entries, strict=True)
        self.low, self.high = _join(lows), _join(highs)
        self.size = len(self.low)
        self.layout = tuple(
            t.numel() * t.requires_grad for group in groups for t in group["params"]
        )

    def check(self, theta: Tensor) -> None:
        if not theta.isfinite().all():
            raise FloatingPointError("Cannot start from these parameters: they are not finite.")
        if len(outside := ((theta < self.low) | (theta > self.high)).nonzero()):
            i = outside[0, 0]
            raise ValueError(
                f"A parameter is {theta[i]:g}, outside its bounds ({self.low[i]:g}, "
                f"{self.high[i]:g}). Start it within them."
            )

    def read(self) -> Tensor:
        return _join(self.tensors)

    def write(self, theta: Tensor) -> None:
        with torch.no_grad():
            for tensor, part in zip(self.tensors, self.split(theta), strict=True):
                tensor.copy_(part)

    def split(self, theta: Tensor) -> list[Tensor]:
        """Cut a vector into pieces with the parameters' shapes and types."""
        parts = theta.split([tensor.numel() for tensor in self.tensors])
        return [p.view(t.shape).to(t.dtype) for p, t in zip(parts, self.tensors, strict=True)]

    def project(self, theta: Tensor) -> Tensor:
        """Return the nearest point within the bounds that the tensors can hold exactly."""
        return _join(self.split(theta.clamp(self.low, self.high)))

    def free(self, theta: Tensor, gradient: Tensor) -> Tensor:
        """Mark the coordinates that descent does not press against a bound."""
        return ~((theta <= self.low) & (gradient > 0) | (theta >= self.high) & (gradient < 0))

    def gradient(self, scalar: Tensor) -> Tensor | None:
        """Differentiate ``scalar``. Return ``None`` if it depends on no parameter."""
        if not scalar.requires_grad:
            return None
        parts = torch.autograd.grad(scalar, self.tensors, allow_unused=True)
        if all(part is None for part in parts):
            return None
        return _join(
            torch.zeros_like(tensor) if part is None else part.to_dense()
            for part, tensor in zip(parts, self.tensors, strict=True)
        )

    def derivative(self, scalar: Tensor, direction: Tensor) -> Tensor:
        """Return the derivative of ``scalar`` along ``direction``, itself differentiable."""
        total = scalar.new_zeros(())
        if scalar.requires_grad:
            parts = torch.autograd.grad(scalar, self.tensors, create_graph=True, allow_unused=True)
            for part, piece in zip(parts, self.split(direction), strict=True):
                if part is not None:
                    total = total + (part * piece.to(part.device)).sum().to(total)
        return total


def limits(tensor: Tensor, bounds: Any) -> tuple[Tensor, Tensor]:
    """Return a group's ``bounds`` in the shape and type of one of its tensors, on the CPU."""
    if not tensor.is_floating_point():
        raise TypeError(f"Parameters must be real floating-point tensors, not {tensor.dtype}.")
    try:
        low, high = (
            torch.as_tensor(
                default if bound is None else bound, dtype=tensor.dtype, device="cpu"
            ).expand(tensor.shape)
            for bound, default in zip(
                (None, None) if bounds is None else bounds, (-math.inf, math.inf), strict=True
            )
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            "`bounds` must be a pair (low, high), each None, a number or a tensor that broadcasts "
            f"to the parameter's shape {tuple(tensor.shape)}, not {bounds!r}."
        ) from error
    if not (low <= high).all():
        raise ValueError(f"`bounds` must have low <= high, not {bounds!r}.")
    return low, high


def _join(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([to_host(tensor).flatten() for tensor in tensors])
