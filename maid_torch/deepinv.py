"""Learned models as deepinv's ``Prior`` and ``Denoiser``. This needs the ``deepinv`` extra."""

import math
from typing import Any

import deepinv
import torch
from torch import Tensor

from maid_torch.imaging.apply.api import restore
from maid_torch.imaging.apply.minimise import minimise
from maid_torch.imaging.apply.restorer import Plane, Restorer
from maid_torch.imaging.energy import Reconstruction
from maid_torch.imaging.model_file import Model, as_reconstruction, as_regularizer
from maid_torch.imaging.operators import ForwardOperator
from maid_torch.lower.energy import overrides, prepared_for
from maid_torch.runtime.precision import full_precision

__all__ = ["Denoiser", "Prior"]

_PROX_ACCURACY = 4e-5  # of a pixel, as a root mean square


class Prior(deepinv.optim.Prior):
    """A regulariser as an explicit prior. A grey one treats each channel by itself.

    deepinv's solvers pass a ``g_param`` after the image, which this ignores. Its default ``prox``
    takes gradient steps of a fixed size, and diverges on a stiff regulariser, so ours is used.

    Calling it returns an energy for each image, and ``grad`` and ``prox`` return images.

    Args:
        model: The regulariser, or the path of one.
        guide: For a regulariser with a ``prepare``, a first guess of the images. Without it there
            is only ``prox``, which takes its argument as the guide.

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(1, 1, 32, 32)
        >>> prior = Prior("photo-grey")
        >>> prior(prior.prox(noisy)) < prior(noisy)
        tensor([True])
    """

    def __init__(self, model: Model, guide: Tensor | None = None) -> None:
        super().__init__()
        self.regularizer, self.guide = as_regularizer(model), guide
        self.explicit_prior = True

    def fn(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        with full_precision(x.device):
            return self.regularizer.forward(*self._arguments(x)).view(len(x), -1).sum(1)

    def grad(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        with full_precision(x.device):  # TF32, which is cuDNN's default, puts it 3% off.
            if x.requires_grad and torch.is_grad_enabled():  # as in an unrolled solver
                return super().grad(x)
            return self.regularizer.gradient(*self._arguments(x)).view_as(x)

    def prox(self, x: Tensor, *args: Any, gamma: float | Tensor = 1.0, **kwargs: Any) -> Tensor:
        """Return the minimiser of ``½‖z − x‖² + gamma · R(z)``, with no graph."""
        weight = float(gamma)
        if not 0 <= weight < math.inf:
            raise ValueError(f"`gamma` must be finite and not negative, not {weight}.")
        if weight == 0:
            return x
        if weight * (concavity := self.regularizer.concavity) >= 1:
            raise ValueError(
                f"This prior has curvature down to −{concavity:g}, so its prox is strongly convex "
                f"only for `gamma` below {1 / concavity:.4g}, not {weight:g}. Lower the step size."
            )
        planes = self._planes(x.detach())
        guide = planes if self.guide is None else self._planes(self.guide.to(x))
        operator = _Scaling(weight**-0.5, guide)
        energy = Reconstruction(self.regularizer, operator)
        return minimise(energy, operator(planes), planes, accuracy=_PROX_ACCURACY).view_as(x)

    def _arguments(self, x: Tensor) -> tuple[Tensor, ...]:
        if not overrides(self.regularizer, "prepare"):
            return (self._planes(x),)
        if self.guide is None:
            raise ValueError(
                f"{type(self.regularizer).__name__} prepares from a first guess of the image. "
                "Give one, as Prior(model, guide=...)."
            )
        guide = self._planes(self.guide.to(x))
        return self._planes(x), *prepared_for(len(guide), self.regularizer.prepare, guide)

    def _planes(self, x: Tensor) -> Tensor:
        return x.reshape(-1, 1, *x.shape[2:]) if self.regularizer.channels == 1 else x


class Denoiser(deepinv.models.Denoiser):
    """A regulariser as a denoiser, adapted to each ``sigma`` that it is called with.

    Calling it with a batch of images and a noise level returns the denoised batch. Without a level,
    each image's noise is measured.

    Example:
        >>> noisy = 0.5 + 0.05 * torch.randn(1, 1, 32, 32)
        >>> bool(Denoiser("photo-grey")(noisy, 0.05).std() < 0.02)
        True
    """

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.regularizer = as_regularizer(model)

    def forward(self, x: Tensor, sigma: float | Tensor | None = None, **kwargs: Any) -> Tensor:
        if sigma is None:
            return torch.stack([restore(self.regularizer, y) for y in x])
        # An algorithm's schedule sets the level, so it need not be that of the image's noise.
        pairs = zip(
            x.detach(), torch.as_tensor(sigma).flatten().expand(len(x)).tolist(), strict=True
        )
        return torch.stack([self._denoised(y, level) if level else y for y, level in pairs])

    def _denoised(self, image: Tensor, level: float) -> Tensor:
        if not 0 < level < math.inf:
            raise ValueError(f"`sigma` must be finite and not negative, not {level}.")
        restorer = Restorer(as_reconstruction(self.regularizer), level, exact=True)
        return restorer.restore([Plane(restorer.marked(image))])[0]


class _Scaling(ForwardOperator):
    def __init__(self, gain: float, guide: Tensor) -> None:
        super().__init__()
        self.gain, self.floor, self._guide = gain, gain**2, guide

    def forward(self, x: Tensor) -> Tensor:
        return self.gain * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.gain * y

    def first_guess(self, observed: Tensor) -> Tensor:
        return self._guide

    def spectrum(self, x: Tensor) -> float:
        return self.floor
