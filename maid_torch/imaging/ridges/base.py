"""What the implementations of a ridge sum's derivatives have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from maid_torch.solvers.rows import Operator


@dataclass(frozen=True, eq=False)
class RidgeSum(ABC):
    """The derivatives of ``Σₖ gainₖ Σ ψₖ(kernelₖ ⋆ x)``, in closed form.

    With ``r = 1/√(1 + u²)``, the potential is ``ψ(u) = 1/r − bend·r``. Its derivatives are
    ``u r (1 + bend·r²)`` and ``r³ (1 − 2 bend + 3 bend·r²)``: it is convex for bends in [−1, ½].

    Attributes:
        kernels: Shape ``(K, C, k, k)``, with ``k`` odd. Images get a reflected border.
        gains: Shape ``(K,)``.
        bends: Shape ``(K, 1, 1)``, or ``None`` if all are zero.
    """

    kernels: Tensor
    gains: Tensor
    bends: Tensor | None

    @abstractmethod
    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient in ``x``."""

    @abstractmethod
    def hessian(self, x: Tensor) -> Operator:
        """Return multiplication by the Hessian at ``x``."""

    @abstractmethod
    def slope_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Differentiate each kernel's ``Σ ψ'(u)·w``, where u and w are its responses to x and v.

        Return the derivatives in the kernel through u and through w, and that in the bend.
        """


def inverse_root(u: Tensor) -> Tensor:
    """Return r."""
    return torch.addcmul(u.new_ones(()), u, u).rsqrt_()


def slope(u: Tensor, r: Tensor, bends: Tensor | None) -> Tensor:
    """Return ψ'(u), using up both tensors."""
    u.mul_(r)
    return u if bends is None else u.addcmul_(r.square_().mul_(u), bends)


def curvature(r: Tensor, bends: Tensor | None) -> Tensor:
    """Return ψ''(u), using up ``r``."""
    if bends is None:
        return r.pow_(3)
    return (r * r).mul_(3 * bends).add_(1 - 2 * bends).mul_(r.pow_(3))
