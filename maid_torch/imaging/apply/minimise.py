"""Minimising a learned energy, only as accurately as its result can show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from maid_torch.imaging.energy import Reconstruction
from maid_torch.runtime.autograd import recordable, twice_differentiable
from maid_torch.runtime.precision import full_precision
from maid_torch.runtime.prepared import steady
from maid_torch.solvers import SolveResult, SolveStatus, lbfgs
from maid_torch.solvers.fista import Iterate, fista
from maid_torch.solvers.preconditioners import Preconditioner, pairs_for
from maid_torch.terms import Box

# Errors of a pixel, as root mean squares and as parts of white.
_FINE = 4e-5  # a hundredth of an 8-bit level, and less to remove faint noise
_FINEST = 100  # roundings
_LEAST_MU = 0.01  # Below this, an error bound by the residual over mu is far too cautious.
_SETTLED = 3e-4  # the change of a pixel at which a solve without strong convexity ends
_VISIBLE, _SHORT = 1 / 255, 10  # A solve fails with a larger error, if that is so many tolerances.


@dataclass(frozen=True)
class Stretches:
    """The iterations that a solve takes with one preconditioner, before it builds the next.

    Attributes:
        convex: With strong convexity. The curvature changes much at first, and then little.
        local: Without it. The solve also looks at how far the image has moved after each.
    """

    convex: tuple[int, ...] = 8, 10_000
    local: tuple[int, ...] = (30,) * 40


stretches = Stretches()


def minimise(
    energy: Reconstruction,
    observed: Tensor,
    start: Tensor | None = None,
    *,
    accuracy: float | None = None,
    change: float = _SETTLED,
    exact: bool = True,
    each: Callable[..., object] = lambda *_: None,
) -> Tensor:
    """Return the minimiser for a batch of measurements.

    Args:
        energy: What to minimise.
        observed: The measurements.
        start: By default the operator's first guess.
        accuracy: The error of a pixel that is good enough.
        change: Without strong convexity a residual says little of the error. The solve then goes
            downhill until a stretch of iterations moves a pixel by less than this. A larger
            one than the default marks a rough solve on the way to another, which may fall short.
        exact: Without it, a denoiser takes its short way if it has one.
        each: Is called after each stretch, and with zero for each gradient, as a sign of life.
    """
    operator, white = energy.operator, energy.white
    if accuracy is None:
        accuracy = _FINE * (min(1.0, energy.regularizer.scale / white) if operator.denoises else 1)
    accuracy = white * max(accuracy, _FINEST * torch.finfo(observed.dtype).eps)
    # Negative curvature is confined to edges, and the residual is mostly elsewhere.
    stiffness = max((energy.data_term.floor or 0) + energy.damping, _LEAST_MU) if energy.mu else 0.0
    with twice_differentiable(), full_precision(observed.device), torch.no_grad(), steady():
        observed = recordable(observed)
        quick = not exact and energy.plainly_denoises
        if quick and (x := energy.regularizer.denoise_quickly(observed)) is not None:
            return x
        x = operator.first_guess(observed) if start is None else start
        data, shape = energy.prepare(observed), x.shape
        tolerance = accuracy * stiffness * math.sqrt(x[0].numel())

        def gradient(v: Tensor, rows: object = None) -> Tensor:
            each(0.0)
            return energy.gradient(v.view(shape), *data).flatten(1)

        bound = False  # It comes into force only if the free minimiser breaks it.
        for limit in stretches.convex if energy.mu else stretches.local:
            descend, last = _descend_within if bound else _descend, x
            result = descend(energy, x, data, gradient, tolerance, limit)
            if result.status is SolveStatus.NON_FINITE or result.latest is None:
                raise FloatingPointError("The model's energy is not finite on this image.")
            x = result.latest.view(x.shape)
            each()
            if energy.mu:
                done = result.status is not SolveStatus.ITERATION_LIMIT
                error, wanted = accuracy * result.residual.max().item() / tolerance, accuracy
            else:
                error = operator.visible(x - last).square().mean().sqrt().item()
                done = error < (wanted := change * white)
            if done and (bound or not energy.nonnegative or x.min() >= 0):
                break
            bound = bound or done
    if change <= _SETTLED and error > max(_VISIBLE * white, _SHORT * wanted):
        concave = energy.mu and result.suspect is not None
        raise ValueError(
            f"The solver stopped early ({result.status}), so there is no reliable image. The model "
            + ("is less convex than its `concavity` says." if concave else "is too stiff for it.")
        )
    x = result.x.view(x.shape) if energy.mu else x
    return x.clamp(min=0) if energy.nonnegative else x


def _descend_within(
    energy: Reconstruction,
    x: Tensor,
    data: Sequence[Tensor],
    gradient: Callable[..., Tensor],
    tolerance: float,
    limit: int,
) -> SolveResult:
    """Keep x from going below zero. That rules out a preconditioner, so a stretch is longer."""
    start, box = x.clamp(min=0).flatten(1), Box(0, None)
    here = Iterate.at(box.prox, start, gradient(start), torch.ones_like(start[:, :1]))
    result, _ = fista.run(
        gradient,
        box.prox,
        None,
        here,
        mu=_LEAST_MU,
        floor=-math.inf,
        tolerance=tolerance,
        max_iterations=3 * limit,
    )
    return result


def _descend(
    energy: Reconstruction,
    x: Tensor,
    data: Sequence[Tensor],
    gradient: Callable[..., Tensor],
    tolerance: float,
    limit: int,
) -> SolveResult:
    inverse, flat = energy.preconditioner(x, *data), None
    if inverse is not None:
        flat = Preconditioner(lambda v: inverse(v.view(x.shape)).flatten(1), pairs_for(inverse))
    return lbfgs(
        gradient,
        x.reshape(len(x), -1),
        mu=energy.mu or _LEAST_MU,
        floor=energy.mu or -math.inf,
        tolerance=tolerance,
        preconditioner=flat,
        max_iterations=limit,
    )
