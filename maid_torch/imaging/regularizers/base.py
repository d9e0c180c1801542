"""What all regularisers share."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from maid_torch.imaging.storable import Storable
from maid_torch.lower.energy import Energy, default

REFERENCE_SIGMA = 0.1

Spread = Callable[[Callable[..., Tensor], Tensor], Tensor]
"""``f(gradient, x)`` applies ``gradient(pictures, *prepared)`` to an x such as a volume."""


class Regularizer(Storable, Energy):
    """A twice differentiable map from ``(B, C, H, W)`` images to ``(B,)`` energies.

    A subclass needs only ``forward``. It may also override ``prepare``, and any method of
    :class:`~maid_torch.Energy`. Its ``preconditioner`` approximates the inverse of the identity
    plus its Hessian.

    Attributes:
        channels: C.
        sigma: The noise level that the regulariser is meant for. For noise that is t times as
            strong, it is applied as ``t² R(x / t)``.
        concavity: The curvature is never below minus this. For a convex regulariser it is 0, and
            where no bound is known ``math.inf``.

    Example:
        >>> class Smooth(Regularizer):
        ...     def forward(self, x):
        ...         return x.diff().square().sum((1, 2, 3))
        >>> Smooth()(torch.zeros(2, 1, 8, 8))
        tensor([0., 0.])
    """

    concavity = 0.0
    # The data term, damping and weight that a loaded one denoises with, where it was given any.
    _trained_with: tuple[Any, float, Tensor | None] | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """Drop the closed forms that were written for a ``forward`` which ``cls`` replaces."""
        super().__init_subclass__(**options)
        for name in ("without_graph", "gradient", "hessian", "slope", "denoise_quickly"):
            owner = next(kind for kind in cls.__mro__ if name in vars(kind))
            if "forward" in vars(cls) and "forward" in vars(owner) and owner is not cls:
                setattr(cls, name, getattr(Regularizer, name))

    def __init__(self, channels: int = 1, sigma: float = REFERENCE_SIGMA) -> None:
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

    @default
    def prepare(self, guide: Tensor) -> tuple[Tensor, ...]:
        """Return tensors with the images' axis first, which ``forward`` then gets after x.

        ``guide`` is a first guess of the images that does not depend on x. In denoising it is the
        noisy images. This runs once for each solve, and not in every iteration.
        """
        return ()

    def guiding_prior(self) -> "Regularizer | None":
        """Return the regulariser whose result is to be the guide, where this one is a prior.

        ``reconstruct`` then learns the weight with that one, so both must want the same weight.
        By default there is none, and the guide is the classical reconstruction.
        """
        return None

    def denoise_quickly(self, noisy: Tensor, spread: Spread | None = None) -> Tensor | None:
        """Return nearly the minimiser of ``½‖x − noisy‖² + self(x)``, if there is a short way."""
        return None

    def arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, for the model file."""
        return {"channels": self.channels, "sigma": self.sigma}

    def colour_axes(self, like: Tensor) -> Tensor | None:
        """Return the rotation of the channels after which the next two methods hold, if any."""
        return None

    def spectrum(self, x: Tensor, *prepared: Tensor) -> Tensor | None:
        """Approximate the Hessian near ``x`` by its diagonal in the cosine basis.

        The result broadcasts against ``x``. It is ``None`` if there is no useful approximation.
        """
        return None

    def stiffness(self, x: Tensor, *prepared: Tensor) -> Tensor | None:
        """Approximate the Hessian's diagonal near ``x``, where it varies enough to be of use."""
        return None

    def check(self, x: Tensor) -> None:
        if x.ndim != 4 or x.shape[1] != self.channels:
            raise ValueError(
                f"This regulariser takes images of shape (B, {self.channels}, H, W), "
                f"not {tuple(x.shape)}."
            )


def require_regularizer(model: object) -> None:
    if not isinstance(model, Regularizer):
        raise TypeError(
            f"{type(model).__name__} is no regulariser. Write it as a subclass of "
            "maid_torch.imaging.Regularizer, which needs only `forward`."
        )
