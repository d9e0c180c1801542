"""Smoothed total variation."""

from typing import Any

import torch
from torch import Tensor, nn

from maid_torch.imaging.cosine import frequencies
from maid_torch.imaging.regularizers.base import Regularizer
from maid_torch.solvers.rows import Operator


class TotalVariation(Regularizer):
    """``exp(log_weight) · Σ √(|∇x|² + exp(log_smoothing)²)``.

    The differences are forward ones, zero at the far edge. Both parameters start at −5.

    Calling it with ``(B, C, H, W)`` images returns their ``(B,)`` energies.

    Args:
        isotropic: Take one root for each pixel, over directions and channels. Otherwise each
            difference has its own.
        channels: 1 for grey images, 3 for colour.
        sigma: The noise level that the regulariser is meant for.

    Example:
        >>> model, noise = TotalVariation(), 0.1 * torch.randn(2, 1, 16, 16)
        >>> model(noise) > model(0 * noise)
        tensor([True, True])
    """

    def __init__(self, isotropic: bool = True, *, channels: int = 1, sigma: float = 0.1) -> None:
        super().__init__(channels, sigma)
        self.isotropic = isotropic
        self.log_weight = nn.Parameter(torch.tensor(-5.0))
        self.log_smoothing = nn.Parameter(torch.tensor(-5.0))

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"isotropic": self.isotropic}

    def forward(self, x: Tensor) -> Tensor:
        self.check(x)
        roots = self._squares(_differences(x)).sqrt()
        return self._weight() * roots.sum((0, 2, 3, 4))

    @torch.no_grad()
    def gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        self.check(x)
        d = _differences(x)
        return _differences_adjoint(d.mul_(self._squares(d).rsqrt_())).mul_(self._weight())

    @torch.no_grad()
    def hessian(self, x: Tensor, *data: Tensor) -> Operator:
        d = _differences(x)
        inverse_root = self._squares(d).rsqrt_()
        normal, stiffness = d.mul_(inverse_root), self._weight() * inverse_root

        def product(v: Tensor) -> Tensor:
            dv = _differences(v)
            dv.addcmul_(normal, self._group(normal * dv), value=-1)
            return _differences_adjoint(dv.mul_(stiffness))

        return product

    @torch.no_grad()
    def spectrum(self, x: Tensor, *prepared: Tensor) -> Tensor:
        d = _differences(x)
        squares = self._squares(d)
        curvatures = self._weight() * (1 - d * d / squares) * squares.rsqrt()
        down, across = curvatures.mean((3, 4), keepdim=True)
        waves = [2 - 2 * frequencies(size, x).cos() for size in x.shape[2:]]
        return down * waves[0][:, None] + across * waves[1]

    def _weight(self) -> Tensor:
        return self.scale * self.log_weight.exp()

    def _squares(self, d: Tensor) -> Tensor:
        return self._group(d * d) + (self.scale * self.log_smoothing.exp()).square()

    def _group(self, terms: Tensor) -> Tensor:
        """Add up the terms that share a root."""
        if not self.isotropic:
            return terms
        terms = terms[:1] + terms[1:]
        return terms if self.channels == 1 else terms.sum(2, keepdim=True)


def _differences(x: Tensor) -> Tensor:
    """Return the vertical and horizontal differences, shape ``(2, B, C, H, W)``."""
    below = torch.cat([x[:, :, 1:], x[:, :, -1:]], 2)
    right = torch.cat([x[..., 1:], x[..., -1:]], 3)
    return torch.stack([below, right]).sub_(x)


def _differences_adjoint(d: Tensor) -> Tensor:
    """The adjoint of :func:`_differences`, for ``d`` that is zero at the far edges."""
    x = torch.add(d[0], d[1]).neg_()
    x[:, :, 1:].add_(d[0, :, :, :-1])
    x[..., 1:].add_(d[1, ..., :-1])
    return x
