"""What the lower level needs of the hyperparameters θ."""

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor


class Hyperparameters(Protocol):
    """θ as one float64 vector, in units of the outer iteration's choosing."""

    tensors: Sequence[Tensor]
    units: Tensor
    low: Tensor  # the bounds
    high: Tensor

    def read(self) -> Tensor: ...

    def write(self, theta: Tensor) -> None: ...

    def parts(self, vector: Tensor) -> Sequence[Tensor]:
        """Return a flat view of a vector for each tensor."""

    def project(self, theta: Tensor) -> Tensor:
        """Return the nearest point within the bounds that the tensors can hold exactly."""

    def gradient(self, scalar: Tensor) -> Tensor | None:
        """Differentiate ``scalar``. Return ``None`` if it depends on no parameter."""

    def derivative(self, scalar: Tensor, direction: Tensor) -> Tensor:
        """Return the derivative of ``scalar`` along ``direction``, itself differentiable."""
