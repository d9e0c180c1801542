"""What all regularisers share."""

import math
from typing import Any

from torch import Tensor, nn

from maid_torch.lower.energy import Energy

REFERENCE_SIGMA = 0.1


class Regularizer(nn.Module, Energy):
    """A twice differentiable map from ``(B, C, H, W)`` images to ``(B,)`` energies.

    Attributes:
        channels: C.
        sigma: The noise level that the regulariser is meant for. With ``t = sigma / 0.1`` the
            energy is ``t² R(x / t)``, so the same weights suit other levels about as well.
        concavity: The curvature is never below minus this. For a convex regulariser it is 0.
    """

    concavity = 0.0

    def __init__(self, channels: int, sigma: float) -> None:
        super().__init__()
        if channels < 1:
            raise ValueError(f"`channels` must be at least 1, not {channels}.")
        if not 0 < sigma < math.inf:
            raise ValueError(f"`sigma` must be positive and finite, not {sigma}.")
        self.channels = channels
        self.sigma = sigma

    @property
    def scale(self) -> float:
        return self.sigma / REFERENCE_SIGMA

    def arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, for the model file."""
        return {"channels": self.channels, "sigma": self.sigma}

    def colour_axes(self, like: Tensor) -> Tensor | None:
        """Return the rotation of the channels after which the next two methods hold, if any."""
        return None

    def spectrum(self, x: Tensor) -> Tensor | None:
        """Approximate the Hessian near ``x`` by its diagonal in the cosine basis.

        The result broadcasts against ``x``. It is ``None`` if there is no useful approximation.
        """
        return None

    def stiffness(self, x: Tensor) -> Tensor | None:
        """Approximate the Hessian's diagonal near ``x``, where it varies enough to be of use."""
        return None

    def check(self, x: Tensor) -> None:
        if x.ndim != 4 or x.shape[1] != self.channels:
            raise ValueError(
                f"This regulariser takes images of shape (B, {self.channels}, H, W), "
                f"not {tuple(x.shape)}."
            )
