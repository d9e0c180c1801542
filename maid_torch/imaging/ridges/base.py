"""What the implementations of a ridge sum's derivatives have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.imaging.ridges.cells import cells_of, to_pixels
from maid_torch.imaging.ridges.filter_bank import check_size, correlate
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
        adaptive: The methods may be given positive ``thresholds`` t, one for each image, filter and
            cell of 2×2 pixels. A response u then counts as ``t² ψ(u / t)``, whose curvature has the
            same range as ψ's.
    """

    kernels: Tensor
    gains: Tensor
    potential: Potential
    mirrored: bool = False
    adaptive: bool = False

    @property
    def kind(self) -> tuple[str, bool, bool]:
        """What a build of the compiled loop is for."""
        return type(self.potential).__name__, self.mirrored, self.adaptive

    @property
    def filters(self) -> int:
        """The number of responses at a pixel."""
        return len(self.kernels) * (len(FLIPS) if self.mirrored else 1)

    @cached_property
    def spelt_out(self) -> tuple[Tensor, Tensor, Potential]:
        """The kernels, gains and potential with an entry for every flip."""
        if not self.mirrored:
            return self.kernels, self.gains, self.potential
        kernels = torch.cat([self.kernels.flip(axes) for axes in FLIPS])
        return kernels, self.gains.repeat(len(FLIPS)), self.potential.repeated(len(FLIPS))

    def check(self, thresholds: Tensor, x: Tensor) -> None:
        assert self.adaptive
        if thresholds.shape != (shape := cells_of(x, self.filters)):
            raise ValueError(
                f"Images of shape {tuple(x.shape)} need thresholds of shape {shape}, not "
                f"{tuple(thresholds.shape)}. Prepare them from a guide of the images' own shape."
            )

    def responses(self, x: Tensor) -> Tensor:
        """Return the responses of all filters, for autograd."""
        return correlate(x, self.spelt_out[0], repeat_edge=self.mirrored)

    def energies(self, x: Tensor, thresholds: Tensor | None = None) -> Tensor:
        """Return the sum for each image, for autograd."""
        u, (_, gains, potential) = self.responses(x), self.spelt_out
        if thresholds is None:
            return potential.value(u).sum((2, 3)) @ gains
        self.check(thresholds, x)
        t = to_pixels(thresholds, x)
        return (t.square() * potential.value(u / t)).sum((2, 3)) @ gains


class SlopeDerivatives(NamedTuple):
    """The derivatives of each kernel's ``Σ ψ'(u)·w``, where u and w are its responses to x, v."""

    through_u: Tensor  # in the kernel
    through_w: Tensor
    through_shapes: Tensor


class RidgeSum(Ridges, ABC):
    """The derivatives of ridges, in closed form."""

    def check_inputs(self, x: Tensor, thresholds: Tensor | None) -> None:
        """Raise for what compiled code would trust, and then read out of bounds."""
        _, channels, size, _ = self.kernels.shape
        check_size(x, size)
        if x.shape[1] != channels:
            raise ValueError(f"The kernels take {channels} channels, not {x.shape[1]}.")
        if thresholds is not None:
            self.check(thresholds, x)

    @abstractmethod
    def values(self, x: Tensor, thresholds: Tensor | None = None) -> Tensor:
        """Return the sum for each image."""

    @abstractmethod
    def gradient(self, x: Tensor, thresholds: Tensor | None = None) -> Tensor:
        """Return the gradient in ``x``."""

    @abstractmethod
    def hessian(self, x: Tensor, thresholds: Tensor | None = None) -> Operator:
        """Return multiplication by the Hessian at ``x``."""

    @abstractmethod
    def summed_curvatures(
        self, x: Tensor, weights: Tensor, thresholds: Tensor | None = None
    ) -> Tensor:
        """Return ``Σₖ weightsₖ ψₖ''(uₖ)`` at each pixel, shape ``(B, 1, H, W)``."""

    @abstractmethod
    def squares(self, x: Tensor) -> Tensor:
        """Return the sum of each filter's squared responses in each cell, if ``adaptive``."""

    @abstractmethod
    def slope_derivatives(
        self, x: Tensor, v: Tensor, thresholds: Tensor | None = None
    ) -> SlopeDerivatives:
        """Differentiate ``⟨gradient(x), v⟩`` in the kernels and shapes, leaving out the gains."""

    @abstractmethod
    def slope_by_thresholds(self, x: Tensor, v: Tensor, thresholds: Tensor) -> Tensor:
        """Differentiate ``⟨gradient(x), v⟩`` in the thresholds."""
