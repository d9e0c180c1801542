"""What the implementations of a ridge sum's derivatives have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from maid_torch.imaging.ridges.potentials import Potential
from maid_torch.solvers.rows import Operator

FLIPS: tuple[tuple[int, ...], ...] = ((), (2,), (3,), (2, 3))


@dataclass(frozen=True, eq=False)
class Ridges:
    """``Σₖ gainₖ Σ ψₖ(kernelₖ ⋆ x)``, summed over the pixels of images with a reflected border.

    Attributes:
        kernels: Shape ``(K, C, k, k)``, with ``k`` odd.
        gains: Shape ``(K,)``.
        potential: ψ.
        mirrored: Each kernel counts in its four flips, and the border repeats the edge's pixel.
    """

    kernels: Tensor
    gains: Tensor
    potential: Potential
    mirrored: bool = False

    @cached_property
    def spelt_out(self) -> tuple[Tensor, Tensor, Potential]:
        """The kernels, gains and potential with an entry for every flip."""
        if not self.mirrored:
            return self.kernels, self.gains, self.potential
        kernels = torch.cat([self.kernels.flip(axes) for axes in FLIPS])
        return kernels, self.gains.repeat(len(FLIPS)), self.potential.repeated(len(FLIPS))


class RidgeSum(Ridges, ABC):
    """The derivatives of ridges, in closed form."""

    @abstractmethod
    def values(self, x: Tensor) -> Tensor:
        """Return the sum for each image."""

    @abstractmethod
    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient in ``x``."""

    @abstractmethod
    def hessian(self, x: Tensor) -> Operator:
        """Return multiplication by the Hessian at ``x``."""

    @abstractmethod
    def summed_curvatures(self, x: Tensor, weights: Tensor) -> Tensor:
        """Return ``Σₖ weightsₖ ψₖ''(uₖ)`` at each pixel, shape ``(B, 1, H, W)``."""

    @abstractmethod
    def slope_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Differentiate each kernel's ``Σ ψ'(u)·w``, where u and w are its responses to x and v.

        Return the derivatives in the kernel through u and through w, and that in the shape.
        """
