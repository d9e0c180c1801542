"""Minimising a learned energy, only as accurately as its result can show."""

import math
import warnings

import torch
from torch import Tensor

from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.imaging.regularizers.base import REFERENCE_SIGMA
from maid_torch.runtime.plainly import plainly, thawed
from maid_torch.runtime.precision import full_precision
from maid_torch.runtime.prepared import steady
from maid_torch.solvers import SolveResult, SolveStatus, lbfgs
from maid_torch.solvers.preconditioners import Preconditioner, pairs_for

# Errors of a pixel, as root mean squares.
FINE = 4e-4  # times the noise level: a hundredth of an 8-bit level at the usual one
_LEAST_MU = 0.01  # Below this, an error bound by the residual over mu is far too cautious.
_FIRST_ITERATIONS = 6  # The curvature at a noisy start is far from that at the solution.
_SHORT = 10  # A solve that ends this many times above its tolerance is worth a warning.


def solve(energy: Reconstruction, observed: Tensor, accuracy: float | None = None) -> Tensor:
    """Minimise ``energy`` for a batch of measurements, to a pixel error of about ``accuracy``."""
    accuracy = accuracy or FINE * min(energy.regularizer.sigma, REFERENCE_SIGMA)
    # Negative curvature is confined to edges, and the residual is mostly elsewhere.
    stiffness = max(energy.operator.floor + energy.damping, _LEAST_MU)
    with plainly(), full_precision(observed.device), torch.no_grad(), steady():
        observed = thawed(observed)
        x = energy.operator.first_guess(observed)
        tolerance = accuracy * stiffness * math.sqrt(x[0].numel())
        result = _descend(energy, x, observed, tolerance, _FIRST_ITERATIONS)
        if result.status is SolveStatus.ITERATION_LIMIT and result.latest is not None:
            result = _descend(energy, result.latest.view(x.shape), observed, tolerance, 10_000)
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
