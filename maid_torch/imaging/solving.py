"""Minimising a learned energy, only as accurately as its result can show."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from maid_torch.imaging.operators import Identity
from maid_torch.imaging.reconstruction import Reconstruction
from maid_torch.imaging.regularizers import WeaklyConvexRidge
from maid_torch.imaging.regularizers.schedule import stepped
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
_STRETCH, _MOST_STRETCHES, _SETTLED = 30, 40, 3e-4  # for an energy that is not convex
_SHORT = 10  # A solve that ends this many times above its tolerance is worth a warning.
_INEXACT = "The image may be inexact."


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
        if not energy.mu:
            return local_minimum(energy, x, observed)
        for limit in _STAGES:
            result = _descend(energy, x, observed, tolerance, limit)
            if result.status is not SolveStatus.ITERATION_LIMIT or result.latest is None:
                break
            x = result.latest.view(x.shape)
    if result.status is SolveStatus.NON_FINITE:
        raise FloatingPointError("The model's energy is not finite on this image.")
    if result.suspect is not None and result.status is not SolveStatus.CONVERGED:
        warnings.warn(f"The model is less convex than it should be. {_INEXACT}", stacklevel=2)
    if result.residual.max() > _SHORT * tolerance:
        warnings.warn(f"The solver stopped early ({result.status}). {_INEXACT}", stacklevel=2)
    return result.x.view(x.shape)


def denoised(energy: Reconstruction, noisy: Tensor, accuracy: float | None, exact: bool) -> Tensor:
    """Like :func:`solve`, but unless ``exact``, by the model's schedule if it has one."""
    model, plain = energy.regularizer, not energy.damping and energy.log_weight is None
    if exact or not (plain and isinstance(model, WeaklyConvexRidge) and model.scheduled):
        return solve(energy, noisy, accuracy)
    assert model.schedule is not None
    with full_precision(noisy.device), torch.no_grad():
        return stepped(model.ridges(), model.schedule.steps, noisy)


def local_minimum(
    energy: Reconstruction,
    x: Tensor,
    observed: Tensor,
    change: float = _SETTLED,
    each: Callable[[], object] = lambda: None,
) -> Tensor:
    """Go downhill from ``x`` until a stretch of iterations moves a pixel by under ``change``.

    Without strong convexity a residual says little of the error, and the move says more.
    """
    with twice_differentiable(), full_precision(x.device), torch.no_grad(), steady():
        for _ in range(_MOST_STRETCHES):
            result, last = _descend(energy, x, observed, 0.0, _STRETCH), x
            if result.status is SolveStatus.NON_FINITE or result.latest is None:
                raise FloatingPointError("The model's energy is not finite on this image.")
            x = result.latest.view(x.shape)
            each()
            if (moved := energy.operator.visible(x - last).square().mean().sqrt()) < change:
                return x
    if moved > _SHORT * change:
        warnings.warn(f"The solver stopped early (iteration limit). {_INEXACT}", stacklevel=2)
    return x


def _descend(
    energy: Reconstruction, x: Tensor, observed: Tensor, tolerance: float, limit: int
) -> SolveResult:
    inverse, flat = energy.preconditioner(x, observed), None
    if inverse is not None:
        flat = Preconditioner(lambda v: inverse(v.view(x.shape)).flatten(1), pairs_for(inverse))
    return lbfgs(
        lambda v, rows: energy.gradient(v.view(x.shape), observed).flatten(1),
        x.reshape(len(x), -1),
        mu=energy.mu or _LEAST_MU,
        floor=energy.mu or -math.inf,
        tolerance=tolerance,
        preconditioner=flat,
        max_iterations=limit,
    )
