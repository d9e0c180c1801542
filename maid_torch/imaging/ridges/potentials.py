"""The functions ψ(u) of filter responses. compiled.cpp has the same derivatives.

Each has one shape parameter a kernel, of shape ``(K, 1, 1)``. Below, ``r = 1/√(1 + u²)``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from maid_torch.runtime.prepared import cached

_KNEE = 0.8  # The fading term's slope reaches one at fade·u = 1/0.8.


@dataclass(frozen=True, eq=False)
class Potential(ABC):
    """ψ for autograd, and its derivatives in closed form. Those use up ``u``."""

    shapes: Tensor | None

    def detached(self) -> Self:
        return self if self.shapes is None else replace(self, shapes=self.shapes.detach())

    def repeated(self, copies: int) -> Self:
        shapes = self.shapes
        return self if shapes is None else replace(self, shapes=shapes.repeat(copies, 1, 1))

    @abstractmethod
    def value(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def slope(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def curvature(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def slope_by_shape(self, u: Tensor) -> Tensor:
        """Return the derivative of ψ'(u) in the shape parameter."""

    def slope_and_curvature(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return self.slope(u.clone()), self.curvature(u)


class Bent(Potential):
    """``ψ(u) = 1/r − bend·r``, which is convex for bends in [−1, ½]. ``None`` means no bend."""

    def value(self, u: Tensor) -> Tensor:
        roots = (u.square() + 1).sqrt()
        return roots if self.shapes is None else roots - self.shapes / roots

    def slope(self, u: Tensor) -> Tensor:
        u.mul_(r := _inverse_root(u))
        return u if self.shapes is None else u.addcmul_(r.square_().mul_(u), self.shapes)

    def curvature(self, u: Tensor) -> Tensor:
        r, bends = _inverse_root(u), self.shapes
        if bends is None:
            return r.pow_(3)
        return (r * r).mul_(3 * bends).add_(1 - 2 * bends).mul_(r.pow_(3))

    def slope_by_shape(self, u: Tensor) -> Tensor:
        return u.mul_(_inverse_root(u).pow_(3))

    def slope_and_curvature(self, u: Tensor) -> tuple[Tensor, Tensor]:
        if self.shapes is not None:
            return super().slope_and_curvature(u)
        return u.mul_(r := _inverse_root(u)), r.pow_(3)


class Fading(Potential):
    """``ψ'(u) = u r − (5w − w⁵)/4``, with ``w = clip(0.8·fade·u, −1, 1)``.

    The slope returns to zero at large responses, which spares edges. The curvature is
    ``r³ − fade·(1 − w⁴)``: continuous, and never below ``−fade``.
    """

    shapes: Tensor

    def value(self, u: Tensor) -> Tensor:
        rate = _KNEE * self.shapes
        w = (v := rate * u).clamp(-1, 1)
        square = w * w
        return (u * u + 1).sqrt() - (v * w - square * (3 / 8 + square * square / 24)) / rate

    def slope(self, u: Tensor) -> Tensor:
        w = self._clipped(u)
        return u.mul_(_inverse_root(u)).addcmul_(w, w.square().square_().sub_(5), value=0.25)

    def curvature(self, u: Tensor) -> Tensor:
        return _inverse_root(u).pow_(3).addcmul_(self._closing(u), self.shapes)

    def slope_by_shape(self, u: Tensor) -> Tensor:
        return u.mul_(self._closing(u))

    def _clipped(self, u: Tensor) -> Tensor:
        return (u * (_KNEE * self.shapes)).clamp_(-1, 1)

    def _closing(self, u: Tensor) -> Tensor:
        """Return w⁴ − 1."""
        return self._clipped(u).square_().square_().sub_(1)


def _inverse_root(u: Tensor) -> Tensor:
    one = cached(("one", u.dtype, u.device), lambda: u.new_ones(()), constant=True)
    return torch.addcmul(one, u, u).rsqrt_()
