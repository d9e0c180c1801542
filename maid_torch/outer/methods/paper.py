"""Algorithms 1 and 2 of the paper: inexact gradient descent, with backtracking on all else."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

from maid_torch.outer.line_search import Outcome, Step, backtrack, longest
from maid_torch.outer.objective import Gradient, Objective
from maid_torch.outer.progress import Accuracy, Finished, Progress, Status
from maid_torch.outer.settings import Settings
from maid_torch.outer.stopping import MAX_ATTEMPTS, last_search, limit, nearby_slope, tolerance


class Attempt(NamedTuple):
    """How a search for a step ended, with the z that it used last."""

    outcome: Outcome
    progress: Progress
    gradient: Gradient


class Bounded(NamedTuple):
    """A hypergradient, the bound ω on its error, and the accuracy that it took."""

    gradient: Gradient
    omega: float
    accuracy: Accuracy
    vanishes: bool  # whether the run has converged


def step(objective: Objective, settings: Settings, progress: Progress) -> tuple[Outcome, Progress]:
    """Take one step. The method has no state but the paper's ε, δ and α, which all share."""
    minibatches = (settings.batch_size or math.inf) < objective.current.level.spec.samples.total
    for name, given in (("batch_size", minibatches), ("memory", settings.memory)):
        if given and progress.first_loss is None:
            warnings.warn(f"`{name}` has no effect on the paper's method.", stacklevel=2)
    accuracy = progress.accuracy.derived(objective.current.solution, loose=False)
    objective.delta = accuracy.delta
    objective.refine(accuracy.eps)
    start = replace(progress, accuracy=accuracy)
    outcome, progress, gradient = gradient_step(objective, settings, start, progress.step_size)
    if isinstance(outcome, Step):
        delta = settings.accuracy_growth * progress.accuracy.delta
        progress = advanced(objective, settings, progress, gradient, outcome, delta)
    return outcome, progress


def gradient_step(
    objective: Objective, settings: Settings, progress: Progress, first_size: float | None
) -> Attempt:
    """Algorithm 1: search along −z, and raise the accuracy until a search succeeds."""
    for failures in range(MAX_ATTEMPTS):
        gradient, omega, accuracy, vanishes = inexact_gradient(
            objective, settings, progress, again=failures > 0
        )
        progress, z = replace(progress, accuracy=accuracy), gradient.z
        if vanishes:
            return Attempt(Finished(Status.CONVERGED), progress, gradient)
        size, trials = first_size or longest(z, objective, settings), settings.max_backtracks
        search = backtrack(objective, settings, z, z, size, trials + failures, accuracy.eps)
        outcome: Outcome | None = search.step
        if outcome is None and objective.current.exhausted:
            outcome = last_search(objective, settings, progress, z, omega)
        if isinstance(outcome, Step):
            progress = replace(progress, step_size=settings.step_growth * outcome.size)
        if outcome is not None:
            return Attempt(outcome, progress, gradient)
        steepest = progress.steepest or nearby_slope(objective, settings, z)
        progress = replace(
            progress, accuracy=accuracy.tightened(settings.accuracy_shrink), steepest=steepest
        )
    return Attempt(limit(objective, progress, z, search.obstacle), progress, gradient)


def inexact_gradient(
    objective: Objective, settings: Settings, progress: Progress, again: bool = False
) -> Bounded:
    """Algorithm 2: raise the accuracy until the error bound ω shows that −z leads downhill.

    ``again`` says that it has done so at this θ before, so ω's constants are estimated already.
    """
    accuracy = progress.accuracy
    for attempt in range(MAX_ATTEMPTS):
        objective.delta = accuracy.delta
        objective.refine(accuracy.eps)
        here = objective.current
        if here.exhausted:
            finest = here.solution.adjoint_accuracy(here.solution.eps, loose=False)
            accuracy = replace(accuracy, delta=min(accuracy.delta, finest))
        gradient = objective.gradient(accuracy.delta)
        omega = objective.error_bound(gradient, renew=attempt > 0 or not again)
        vanishes = gradient.norm + omega <= tolerance(objective, settings, progress, gradient)
        if vanishes or omega <= (1 - settings.descent_margin) * gradient.norm or here.exhausted:
            break
        # The solves may be more accurate than was asked, so tighten from what they reached.
        reached = (here.solution.eps, accuracy.eps), (gradient.source.delta, accuracy.delta)
        shrink = settings.accuracy_shrink * min(1.0, max(r / (a or math.inf) for r, a in reached))
        accuracy = accuracy.tightened(shrink)
    return Bounded(gradient, omega, accuracy, vanishes)


def advanced(
    objective: Objective,
    settings: Settings,
    progress: Progress,
    gradient: Gradient,
    step: Step,
    delta: float,
) -> Progress:
    """Note the hypergradient that led to ``step``, and relax ε."""
    here = objective.current
    # Never ask for more than the new point has, so that the next step starts without a solve.
    eps = settings.accuracy_growth * max(progress.accuracy.eps, step.point.solution.eps)
    progress = replace(
        progress, accuracy=Accuracy(eps, delta), previous=(here.theta, gradient.whole)
    )
    return progress.seen(here.solution.loss, gradient.norm)
