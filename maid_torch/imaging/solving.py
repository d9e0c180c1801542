"""Minimising a learned energy, only as accurately as its result can show."""

import math
import warnings

import torch
from torch import Tensor

from maid_torch.imaging.operators import Identity
from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.runtime.autograd import thawed, twice_differentiable
from maid_torch.runtime.precision import full_precision
from maid_torch.runtime.prepared import steady
from maid_torch.solvers import SolveResult, SolveStatus, lbfgs
from maid_torch.solvers.preconditioners import Preconditioner, pairs_for

# Errors of a pixel, as root mean squares.
_FINE = 4e-5  # a hundredth of an 8-bit level, and less to remove faint noise
_FINEST = 100  # roundings
_LEAST_MU = 0.01  # Below this, an error bound by the residual over mu is far too cautious.
_STAGES = 8, 10_000  # iterations with one preconditioner: the curvature changes much at first
_SHORT = 10  # A solve that ends this many times above its tolerance is worth a warning.


def solve(energy: Reconstruction, observed: Tensor, accuracy: float | None = None) -> Tensor:
    """Minimise ``energy`` for a batch of measurements, to a pixel error of about ``accuracy``."""
    if accuracy is None:
        denoising = isinstance(energy.operator, Identity)
        accuracy = _FINE * (min(1.0, energy.regularizer.scale) if denoising else 1.0)
    accuracy = max(accuracy, _FINEST * torch.finfo(observed.dtype).eps)
    # Negative curvature is confined to edges, and the residual is mostly elsewhere.
    stiffness = max(energy.operator.floor + energy.damping, _LEAST_MU)
    with twice_differentiable(), full_precision(observed.device), torch.no_grad(), steady():
        observed = thawed(observed)
        x = energy.operator.first_guess(observed)
        tolerance = accuracy * stiffness * math.sqrt(x[0].numel())
        for limit in _STAGES:
            result = _descend(energy, x, observed, tolerance, limit)
            if result.status is not SolveStatus.ITERATION_LIMIT or result.latest is None:
                break
            x = result.latest.view(x.shape)
    if result.status is SolveStatus.NON_FINITE:
        raise FloatingPointError("The model's energy is not finite on this image.")
    if result.suspect is not None and result.status is not SolveStatus.CONVERGED:
        warnings.warn("The solver met less curvature than the model promises.", stacklevel=2)
    if result.residual.max() > _SHORT * tolerance:
        warnings.warn(f"The solver ended short of its accuracy ({result.status}).", stacklevel=2)
    return result.x.view(x.shape)


def _descend(
    energy: Reconstruction, x: Tensor, observed: Tensor, tolerance: float, limit: int
) -> SolveResult:
    inverse, flat = energy.preconditioner(x, observed), None
    if inverse is not None:
        flat = Preconditioner(lambda v: inverse(v.view(x.shape)).flatten(1), pairs_for(inverse))
    return lbfgs(
        lambda v, rows: energy.gradient(v.view(x.shape), observed).flatten(1),
        x.reshape(len(x), -1),
        mu=energy.mu,
        tolerance=tolerance,
        preconditioner=flat,
        max_iterations=limit,
    )
