"""When a run has converged, and when it can go no further."""

import torch
from torch import Tensor

from maid_torch.outer.line_search import Outcome, backtrack, longest
from maid_torch.outer.objective import Gradient, Objective
from maid_torch.outer.progress import Finished, Progress, Status
from maid_torch.outer.settings import Settings

MAX_ATTEMPTS = 100
"""The most times that one step tries the same remedy."""

VANISHED = 1e-3
"""A gradient has not vanished while it is above this part of its largest size so far."""

AT_KINK = Finished(
    Status.PRECISION_LIMIT,
    "The run ends at a kink of the loss, where an entry of x reaches zero or a bound. Steps "
    "gain next to nothing here, and minima often lie at such points. To look for a lower one, "
    "start from other parameters, or lower `tolerance`.",
)


def tolerance(
    objective: Objective, settings: Settings, progress: Progress, gradient: Gradient
) -> float:
    """Return the gradient norm that counts as zero.

    It is relative to the largest gradient seen, unless the loss here is too small and too flat for
    that to be its scale, as after a start far up a steep slope.
    """
    local = abs(objective.current.solution.loss)
    if pair := progress.last_pair(objective.current.theta, gradient.whole):
        s, y = pair
        local += (s.dot(y) / s.dot(s)).nan_to_num(0.0).clamp(min=0).item()
    return settings.tolerance * min(progress.steepest, local)


def loss_scale(objective: Objective, settings: Settings, progress: Progress) -> float:
    """Return the size of the loss, which near zero is a small part of how far it has fallen."""
    loss = objective.current.solution.loss
    return max(abs(loss), settings.tolerance * ((progress.first_loss or 0.0) - loss))


def resolution(objective: Objective, settings: Settings, progress: Progress) -> float:
    """Return the gain that is too small to keep a run going: a tenth of the tolerance."""
    return 0.1 * settings.tolerance * loss_scale(objective, settings, progress)


def last_search(
    objective: Objective, settings: Settings, progress: Progress, z: Tensor, omega: float
) -> Outcome:
    """With no more accuracy to be had, try every size. Failing that, say why the run ends."""
    size = longest(z, objective, settings)
    search = backtrack(objective, settings, z, z, size, MAX_ATTEMPTS)
    if search.step is not None:
        return search.step
    slope, norm = nearby_slope(objective, settings, z), z.norm().item()
    small = norm + omega <= settings.tolerance * slope
    if small or (slope == norm == 0 and objective.current.solution.at_rounding_level):
        return Finished(Status.CONVERGED)
    return limit(objective, progress, z, search.obstacle)


def nearby_slope(objective: Objective, settings: Settings, z: Tensor) -> float:
    """Measure the loss's scale directly: a run that starts at an optimum has seen no slope."""
    signs = torch.ones_like(z).copysign(z)
    move = longest(signs, objective, settings) * signs
    return max(objective.certain_slope(move), objective.certain_slope(-move))


def limit(
    objective: Objective, progress: Progress, z: Tensor, obstacle: str | None, sharp: float = 1e-9
) -> Finished:
    """Return the end of a run that can prove no further decrease, with its reason and a remedy.

    An interval below the part ``sharp`` of ‖z‖ would resolve any step that is worth taking.
    """
    here, steep = objective.current, z.norm() > VANISHED * progress.steepest
    objective.parameters.write(here.theta)
    if obstacle or (objective.calibration.low_curvature and steep):
        return blocked(obstacle or "the lower level has curvature below `mu`")
    if shortfall := here.level.shortfall(here.solution):
        reason = shortfall
    elif here.level.composite.loss_has_kinks:
        return AT_KINK
    elif steep and here.half_width < sharp * z.norm():
        reason = (
            "The loss does not fall as its gradient says, so it has a kink or a jump here. This "
            "may well be a minimum. To be sure, make the functions smooth in the parameters."
        )
    else:
        wide = all(tensor.dtype == torch.float64 for tensor in objective.parameters.tensors)
        reason = (
            f"No decrease stands out from rounding: the loss is known to ±{here.half_width:.1e}. "
            "If that is fine enough, accept the result, or raise `tolerance` to end sooner. If "
            f"not, {'' if wide else 'use float64 parameters and '}bring the features to similar "
            "scales."
        )
    return Finished(Status.PRECISION_LIMIT, reason)


def blocked(obstacle: str) -> Finished:
    """Return the end of a run that has come to the edge of where its problem is valid."""
    return Finished(
        Status.PRECISION_LIMIT,
        f"Just downhill of here, {obstacle}. Keep the parameters where the problem is valid, with "
        "`bounds`, or learn their logarithms.",
    )


def all_zero(objective: Objective) -> Finished | None:
    """Return the end of a run that cannot move because a norm leaves nothing of x."""
    here = objective.current
    objective.parameters.write(here.theta)
    if (factor := here.level.zeroing(here.solution)) is None:
        return None
    return Finished(
        Status.PRECISION_LIMIT,
        "The nonsmooth term is so large that all the entries of x which it weighs are zero, so "
        f"the loss is flat here. Start with weights below {factor:.2g} times these.",
    )


def check_reach(objective: Objective, nudge: float = 0.1) -> None:
    """Raise if a parameter that no graph leads to changes the loss, when moved by a ``nudge``."""
    here = objective.current
    if (unreached := objective.parameters.unreached()).any():
        move = nudge * unreached * here.theta.abs().clamp(min=1)
        if objective.certain_slope(move) or objective.certain_slope(-move):
            raise ValueError(
                "The loss depends on a parameter that autograd does not reach. Compute with the "
                "parameters inside `lower`, `upper` or `penalty`, and do not detach them."
            )
