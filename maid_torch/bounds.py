"""The interval that holds the exact loss, and the bound ω on the hypergradient's error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from maid_torch.derivatives import sample_norms, to_host


def rounding_error(dtype: torch.dtype) -> float:
    """Return the relative error allowed for in a computed point or loss."""
    return 4 * torch.finfo(dtype).eps


def distance_bound(x: Tensor, residual: Tensor, mu: float) -> Tensor:
    """Bound each sample's distance to its minimiser. A residual can round to zero; this cannot."""
    return to_host(residual) / mu + rounding_error(residual.dtype) * sample_norms(x)


def loss_interval(
    loss: Tensor, slope: Tensor, error: Tensor, lipschitz: float, convex: bool, rounding: float
) -> tuple[Tensor, Tensor]:
    """Return the paper's U̲ and U̅: the range of a loss within ``error`` of a point.

    ``slope`` is the norm of the loss's gradient there, and ``lipschitz`` its Lipschitz constant.
    """
    linear = slope * error + rounding * loss.abs()
    square = 0.5 * lipschitz * error.square()
    return loss - linear - (0.0 if convex else square), loss + linear + square


def accuracy_for(half_width: float, slope: float, lipschitz: float) -> float:
    """Return the ε at which ``slope·ε + lipschitz·ε²/2`` equals ``half_width``."""
    denominator = slope + math.hypot(slope, math.sqrt(2 * lipschitz) * math.sqrt(half_width))
    return 2 * half_width / denominator if denominator else math.inf


@dataclass(frozen=True)
class ErrorConstants:
    """The constants in the bound ω, valid for every sample. One left as ``None`` is estimated.

    ω only steers the accuracy and decides convergence. The descent guarantee does not use it.

    Attributes:
        mixed_norm: ‖J‖, the norm of the lower level's mixed second derivative.
        mixed_lipschitz: L_J, the Lipschitz constant of J in x.
        inverse_hessian_lipschitz: L_{H⁻¹}, that of the lower level's inverse Hessian.
        direct_lipschitz: That of the upper loss's own gradient in the hyperparameters, which is
            zero when the loss depends on them only through x.
    """

    mixed_norm: float | None = None
    mixed_lipschitz: float | None = None
    inverse_hessian_lipschitz: float | None = None
    direct_lipschitz: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None and not 0 <= value < math.inf:
                raise ValueError(f"`{field.name}` must be finite and not negative, not {value}.")


def omega(
    constants: dict[str, float],
    errors: Tensor,
    slopes: Tensor,
    residuals: Tensor,
    mu: float,
    lipschitz: float,
    mean: Callable[..., list[float]],
) -> float:
    """Return the bound of the paper's first theorem on the mean hypergradient's error.

    Args:
        constants: A value for each field of :class:`ErrorConstants`.
        errors: Each sample's accuracy ε.
        slopes: Each sample's ‖∇g‖.
        residuals: Each sample's adjoint residual δ.
        mu: The lower level's strong convexity constant.
        lipschitz: The Lipschitz constant of ∇g.
        mean: Averages vectors over the samples.
    """
    adjoint_errors = (lipschitz * errors + residuals) / mu
    adjoint_errors += constants["inverse_hessian_lipschitz"] * slopes * errors
    other = constants["mixed_lipschitz"] * (slopes + lipschitz * errors) * errors / mu
    other += constants["direct_lipschitz"] * errors
    # ‖J‖ may be that of all samples stacked, over √m, which pairs with a root mean square.
    mean_square, mean_other = mean(adjoint_errors.square(), other)
    return constants["mixed_norm"] * math.sqrt(mean_square) + mean_other
