"""A smooth function plus a term with a proximal map: FISTA, with Newton steps where they pay."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.progress import CLEARLY_BELOW, GAIN, outcome
from maid_torch.solvers.result import SolveResult
from maid_torch.solvers.rows import Array, RowMap, Tolerance, dot, every_row, norm, pick, read, send

Prox = Callable[[Tensor, Tensor], Tensor]
"""``f(v, step)``, with a step for each row."""

_SHRINK, _GROWTH = 0.5, 1.03  # of a step that was too long, and of one that was not
_GROWING = 20  # iterations after a gain, for which the step may grow
_NOISE = 8  # roundings of x, within which a move says nothing
_PATIENCE = 200  # iterations without a gain, at the least
_FIRST_FALL = 1e-4  # of the residual, until which FISTA is as quick as anything
_FORCING = 0.03  # the relative residual of a first Newton step


class Iterate(NamedTuple):
    """A point with its gradient, and where a proximal gradient step leads from there."""

    x: Tensor
    gradient: Tensor
    step: Tensor
    image: Tensor

    @classmethod
    def at(cls, prox: Prox, x: Tensor, gradient: Tensor, step: Tensor) -> "Iterate":
        return cls(x, gradient, step, prox(x.addcmul(step, gradient, value=-1), step))

    def residual(self) -> Tensor:
        """Return about the norm of the subgradient at the image, without a gradient there."""
        return norm(self.x - self.image) / self.step

    def where(self, rows: Array, other: "Iterate") -> "Iterate":
        return Iterate(
            *(pick(rows, ours, theirs) for ours, theirs in zip(self, other, strict=True))
        )


Newton = Callable[[Iterate, Array, int], tuple[Tensor, int]]
"""``f(iterate, forcing, limit)`` returns where a rough Newton step leads, and its products."""


def certified(gradient: RowMap, here: Iterate) -> tuple[Tensor, Array]:
    """Return a subgradient of the whole function at the image, and a bound on its norm.

    Any step gives one. The bound allows for a move so small that rounding has lost it.
    """
    there = gradient(here.image, every_row(here.x))
    subgradient = there - here.gradient + (here.x - here.image) / here.step
    lost = torch.finfo(here.x.dtype).eps * (norm(here.x) / here.step + norm(here.gradient))
    return subgradient, read(norm(subgradient) + 2 * lost)[0]


def proximal(
    gradient: RowMap,
    prox: Prox,
    newton: Newton | None,
    here: Iterate,
    *,
    mu: float,
    floor: float,
    tolerance: Tolerance,
    max_iterations: int,
) -> tuple[SolveResult, Tensor]:
    """Minimise in each row from ``here``. Return the result, and the steps that suit it.

    Newton steps that fail cost no more than the FISTA steps that follow them, so the rate is at
    least half of FISTA's. The result's ``gradient`` is a subgradient of the whole function.
    """
    rounding, count = torch.finfo(here.x.dtype).eps, len(here.x)
    residual, moves, sizes, steps = _measures(here)
    last, best, least, mark = here.image, here, residual, residual
    streak, idle, wanted = np.zeros(count), np.zeros(count), np.broadcast_to(tolerance, count)
    first, due, iterations = _FIRST_FALL * residual, 0, 0
    suspect: Tensor | None = None
    while True:
        patience = _PATIENCE + 4 / np.sqrt(steps * mu)
        stuck = (moves <= _NOISE * rounding * sizes) | (idle > patience) | (suspect is not None)
        active = np.isfinite(residual) & (least > wanted) & ~stuck
        if not active.any() or iterations >= max_iterations:
            subgradient, reached = certified(gradient, best)
            short = np.isfinite(reached) & (reached > tolerance) & ~stuck
            if not short.any() or iterations >= max_iterations:
                break
            wanted, active = np.where(short, np.fmin(wanted, least) / 2, wanted), short
        iterations += 1
        if (
            newton
            and iterations > due
            and ((least <= first) | ~active | (iterations > _PATIENCE)).all()
        ):
            here, gained, spent = _newton_steps(
                gradient, prox, newton, here, active, wanted, iterations
            )
            last, streak = pick(gained, here.image, last), np.where(gained, 0, streak)
            iterations, due = iterations + spent, iterations + 2 * spent
        else:
            # The momentum is dropped whenever it points uphill (O'Donoghue and Candès, 2015).
            advance = here.image - last
            uphill = dot(here.x - here.image, advance) > 0
            momentum = send((streak / (streak + 3))[:, None], last).masked_fill(uphill, 0.0)
            x = pick(active, here.image.addcmul(momentum, advance), here.x)
            change = (found := gradient(x, active.nonzero()[0])) - here.gradient
            length, bend, restarted = read(norm(x - here.x), dot(x - here.x, change), uphill)
            noise = _NOISE * rounding * sizes * length / steps
            accepted = active & (bend - noise <= length**2 / steps)
            if (flat := active & (bend + noise < CLEARLY_BELOW * floor * length**2)).any():
                suspect = pick(flat, here.x - x, torch.zeros_like(x))
            # With momentum, a step that keeps changing can keep a row from converging.
            factor = np.where(
                accepted, np.where(idle < _GROWING, _GROWTH, 1.0), np.where(active, _SHRINK, 1.0)
            )
            last, step = pick(accepted, here.image, last), here.step * send(factor[:, None], x)
            x, found = pick(accepted, x, here.x), pick(accepted, found, here.gradient)
            here = Iterate.at(prox, x, found, step)
            streak = np.where(restarted, 0, streak + accepted)
        residual, moves, sizes, steps = _measures(here)
        best, least = (
            here.where(better := residual < least, best),
            np.where(better, residual, least),
        )
        idle, mark = np.where(gain := least < GAIN * mark, 0, idle + 1), np.where(gain, least, mark)
    status = outcome(reached, tolerance, active | short)
    result = SolveResult(
        best.image, torch.from_numpy(reached), status, iterations, suspect, subgradient
    )
    return replace(result, latest=here.image), best.step


def _measures(here: Iterate) -> Array:
    move = norm(here.x - here.image)
    return read(move / here.step, move, norm(here.x), here.step)


def _newton_steps(
    gradient: RowMap,
    prox: Prox,
    newton: Newton,
    here: Iterate,
    active: Array,
    wanted: Array,
    limit: int,
) -> tuple[Iterate, Array, int]:
    """Take Newton steps while they gain. Return the best iterate, where it is new, and the work."""
    least = read(here.residual())[0]
    gained, forcing, spent = np.zeros_like(active), np.full(len(active), _FORCING), 0
    while active.any():
        aim = np.where(active, np.fmax(forcing, wanted / np.where(active, least, 1) / 4), np.inf)
        x, products = newton(here, aim, limit + spent)
        trial = Iterate.at(prox, x, gradient(x, active.nonzero()[0]), here.step)
        spent, residual = spent + products + 1, read(trial.residual())[0]
        better = active & (residual < least)
        here, gained = trial.where(better, here), gained | better
        # A step that did what its linear model promised has found the right face.
        forcing = np.where(residual < 2 * forcing * least, forcing**2, _FORCING)
        active = better & (residual < least / 2) & (residual > wanted)
        least = np.where(better, residual, least)
    return here, gained, spent
