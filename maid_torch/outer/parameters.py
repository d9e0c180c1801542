"""The hyperparameters as one vector, with their bounds."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from maid_torch.runtime import prepared
from maid_torch.runtime.precision import to_host

_STALE_GRAPH = "through the graph a second time", "modified by an inplace", "modified inplace"


class Parameters:
    """The trainable tensors of some parameter groups, seen as a float64 vector on the CPU.

    Groups may then mix shapes, types and devices, and the outer iteration never waits on a device.
    Each coordinate is counted in its own unit, a power of two, so converting loses nothing.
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
        self.tensors: Sequence[Tensor]
        self.tensors, lows, highs = zip(*entries, strict=True)
        self.low, self.high = _join(lows), _join(highs)
        self.units = torch.ones_like(self.low)
        unbounded = self.low.isinf() & self.high.isinf()
        self._all_free = unbounded if unbounded.all() else None
        self._reached = [False] * len(entries)
        self._groups, self._written = groups, self.read()
        self.layout = tuple(
            t.numel() * t.requires_grad for group in groups for t in group["params"]
        )

    def rescale(self, factors: Tensor) -> None:
        """Multiply the units by ``factors``."""
        self.units = self.units * factors
        self.low = self.low / factors
        self.high = self.high / factors

    def unreached(self) -> Tensor:
        """Mark the coordinates of the tensors that no graph has led to."""
        pairs = zip(self.tensors, self._reached, strict=True)
        return torch.cat([torch.full((t.numel(),), not seen, device="cpu") for t, seen in pairs])

    def unreached_names(self) -> list[str]:
        """Name those tensors, as far as the optimizer was told their names."""
        missed = {id(t) for t, seen in zip(self.tensors, self._reached, strict=True) if not seen}
        return [
            f"`{group['param_names'][index]}`"
            if "param_names" in group
            else f"parameter {index} of group {group.get('name', number)} (shape {tuple(t.shape)})"
            for number, group in enumerate(self._groups)
            for index, t in enumerate(group["params"])
            if id(t) in missed
        ]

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
        return _join(self.tensors) / self.units

    def write(self, theta: Tensor) -> None:
        if torch.equal(values := theta * self.units, self._written):
            return
        self._written = values * math.nan  # until the copies are done
        prepared.forget()
        with torch.no_grad():
            for tensor, part in zip(self.tensors, self.split(theta), strict=True):
                tensor.copy_(part)
        self._written = values

    @contextmanager
    def set_to(self, values: Tensor) -> Iterator[None]:
        """Give the tensors these values, in no units, and then what a round had written to them."""
        before = self.read()
        try:
            self.write(values / self.units)
            yield
        finally:
            self.write(before)
            self._written = self._written * math.nan

    def parts(self, vector: Tensor) -> Sequence[Tensor]:
        """Return a flat view of a vector for each tensor."""
        return vector.split([tensor.numel() for tensor in self.tensors])

    def split(self, theta: Tensor) -> list[Tensor]:
        """Cut a vector into pieces with the parameters' shapes and types."""
        parts = self.parts(theta * self.units)
        return [p.view(t.shape).to(t.dtype) for p, t in zip(parts, self.tensors, strict=True)]

    def per_tensor(self, vector: Tensor) -> list[Tensor]:
        """Return a piece of a vector like each tensor of the groups, and zeros for a frozen one."""
        parts = iter(self.parts(vector))
        return [
            next(parts).view(t.shape).to(t, copy=True) if t.requires_grad else torch.zeros_like(t)
            for group in self._groups
            for t in group["params"]
        ]

    def project(self, theta: Tensor) -> Tensor:
        """Return the nearest point within the bounds that the tensors can hold exactly."""
        return _join(self.split(theta.clamp(self.low, self.high))) / self.units

    def free(self, theta: Tensor, gradient: Tensor) -> Tensor:
        """Mark the coordinates that descent does not press against a bound."""
        if self._all_free is not None:
            return self._all_free
        return ~((theta <= self.low) & (gradient > 0) | (theta >= self.high) & (gradient < 0))

    def gradient(self, scalar: Tensor) -> Tensor | None:
        """Differentiate ``scalar``. Return ``None`` if it depends on no parameter."""
        if not scalar.requires_grad:
            return None
        try:
            keep = prepared.shares_graph()
            parts = torch.autograd.grad(scalar, self.tensors, None, keep, allow_unused=True)
        except RuntimeError as error:
            if not any(text in str(error) for text in _STALE_GRAPH):
                raise
            raise ValueError(
                "A value was derived from the parameters outside `lower`, `upper` and `penalty`, "
                "and its graph is used up or out of date. Compute it inside the function that uses "
                "it. (Changing a tensor in place inside a function can have the same effect.)"
            ) from error
        if all(part is None for part in parts):
            return None
        self._reached[:] = [r or p is not None for r, p in zip(self._reached, parts, strict=True)]
        return self.units * self._joined(
            torch.zeros_like(tensor) if part is None else part.to_dense()
            for part, tensor in zip(parts, self.tensors, strict=True)
        )

    def _joined(self, tensors: Iterable[Tensor]) -> Tensor:
        return _join(tensors)

    def derivative(self, scalar: Tensor, direction: Tensor) -> Tensor:
        """Return the derivative of ``scalar`` along ``direction``, itself differentiable."""
        total = scalar.new_zeros(())
        if scalar.requires_grad:
            parts = torch.autograd.grad(scalar, self.tensors, create_graph=True, allow_unused=True)
            for part, piece in zip(parts, self.split(direction), strict=True):
                if part is not None:
                    total = total + (part * piece.to(part.device)).sum().to(total)
        return total


class DeviceParameters(Parameters):
    """The same parameters as a vector on a device. Writing and differentiating never wait."""

    def __init__(self, host: Parameters, device: torch.device) -> None:
        vars(self).update(vars(host))
        device = torch.device("cpu") if device.type == "mps" else device  # It lacks float64.
        vectors = host.units, host.low, host.high
        self.units, self.low, self.high = (v.to(device, non_blocking=True) for v in vectors)
        host._written = host._written * math.nan  # A graph will write without a word to anyone.

    def write(self, theta: Tensor) -> None:
        prepared.forget()
        parts = self.parts(theta * self.units)
        pairs = [(t, part.view(t.shape)) for t, part in zip(self.tensors, parts, strict=True)]
        # On CUDA, PyTorch 2.9 would write to every tensor of a list in the type of the first.
        for dtype in dict.fromkeys(t.dtype for t in self.tensors):
            tensors, values = zip(*(pair for pair in pairs if pair[0].dtype == dtype), strict=True)
            with torch.no_grad():
                torch._foreach_copy_(tensors, values)

    def _joined(self, tensors: Iterable[Tensor]) -> Tensor:
        return torch.cat([tensor.detach().flatten().to(self.units.device) for tensor in tensors])


def grouped(params: Any) -> list[dict[str, Any]]:
    """Return what an optimizer takes as ``params``, as groups that each have a list of tensors."""
    items: list[Any] = [params] if isinstance(params, Tensor) else list(params)
    if not items:
        raise ValueError(
            "`params` is empty. An iterator such as `parameters()` lasts for one call."
        )
    groups = []
    for group in items if isinstance(items[0], Mapping) else [{"params": items}]:
        given = [group["params"]] if isinstance(group["params"], Tensor) else group["params"]
        tensors = [item[1] if isinstance(item, tuple) else item for item in given]  # with a name
        if not all(isinstance(tensor, Tensor) and tensor.is_leaf for tensor in tensors):
            raise TypeError("`params` must be tensors that are not computed from others.")
        groups.append({**group, "params": tensors})
    return groups


def limits(tensor: Tensor, bounds: Any) -> tuple[Tensor, Tensor]:
    """Return a group's ``bounds`` in the shape and type of one of its tensors, on the CPU."""
    if not tensor.is_floating_point():
        raise TypeError(f"Parameters must be real floating-point tensors, not {tensor.dtype}.")
    if tensor.is_inference():
        raise ValueError("A parameter was made in inference mode, so it cannot be learned.")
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
