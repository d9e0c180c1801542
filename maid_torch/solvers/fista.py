"""FISTA, for a smooth function or one with a proximal term, with Newton steps where they pay."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.rows import Array, RowMap, Tolerance, dot, every_row, norm, pick, read, send
from maid_torch.solvers.stopping import CLEARLY_BELOW, SolveResult, StallRule, outcome

Prox = Callable[[Tensor, Tensor], Tensor]
"""``f(v, step)``, with a step size for each row."""


class Iterate(NamedTuple):
    """A point with its gradient, and where a proximal gradient step leads from there."""

    x: Tensor
    gradient: Tensor
    step: Tensor
    image: Tensor
    residual: Tensor  # the norm of the gradient mapping, (x − image) / step

    @classmethod
    def at(cls, prox: Prox | None, x: Tensor, gradient: Tensor, step: Tensor) -> "Iterate":
        image = x.addcmul(step, gradient, value=-1)
        if prox is None:  # The difference would round away the gradient's last digits.
            return cls(x, gradient, step, image, norm(gradient))
        return cls(x, gradient, step, image := prox(image, step), norm(x - image) / step)

    def where(self, rows: Array, other: "Iterate") -> "Iterate":
        return Iterate(*(pick(rows, *pair) for pair in zip(self, other, strict=True)))


NewtonStep = Callable[[Iterate, Array, int], tuple[Tensor, int]]
"""``f(iterate, forcing, limit)`` returns where an inexact Newton step leads, and its products."""


def certified(gradient: RowMap, here: Iterate) -> tuple[Tensor, Array]:
    """Return a subgradient of the whole function at the image, and a bound on its norm.

    Any step size gives one. The bound allows for a move so small that rounding has lost it.
    """
    there = gradient(here.image, every_row(here.x))
    subgradient = there - here.gradient + (here.x - here.image) / here.step
    lost = torch.finfo(here.x.dtype).eps * (norm(here.x) / here.step + norm(here.gradient))
    return subgradient, read(norm(subgradient) + 2 * lost)[0]


@dataclass(frozen=True)
class Fista:
    """FISTA for strongly convex functions (Chambolle and Pock, 2016), with backtracking.

    The momentum restarts whenever it points uphill (O'Donoghue and Candès, 2015). The residual is
    read at the extrapolated point, so that an iteration costs one gradient.

    Attributes:
        step_growth: The factor on a step size that passed the test against the secant's curvature.
        growth_iterations: It grows only for so long after the residual fell. With momentum, a step
            size that keeps changing can keep a row from converging.
        step_shrink: The least and the most that is left of one that failed.
        newton_after: Newton steps are tried once the residual has fallen by this factor, or a
            stall's patience has passed. Before that, the active set is still changing.
        forcing: The relative residual of the linear solve in a first Newton step.
        stall: When a row is given up.
    """

    step_growth: float = 1.03
    growth_iterations: int = 20
    step_shrink: tuple[float, float] = 0.1, 0.5
    newton_after: float = 1e-4
    forcing: float = 0.03
    stall: StallRule = StallRule(patience=200)

    def __call__(
        self,
        gradient: RowMap,
        x: Tensor,
        *,
        mu: float,
        tolerance: Tolerance,
        floor: float | None = None,
        lipschitz: float | None = None,
        max_iterations: int = 50_000,
    ) -> SolveResult:
        """Minimise a smooth function, whose gradient may have a known ``lipschitz`` constant."""
        longest = 1 / max(lipschitz or 0.0, mu / CLEARLY_BELOW)
        here = Iterate.at(None, x, gradient(x, every_row(x)), x.new_full((len(x), 1), longest))
        floor = mu if floor is None else floor
        limits = {"mu": mu, "floor": floor, "longest": longest}
        return self.run(
            gradient, None, None, here, tolerance=tolerance, max_iterations=max_iterations, **limits
        )[0]

    def run(
        self,
        gradient: RowMap,
        prox: Prox | None,
        newton: NewtonStep | None,
        here: Iterate,
        *,
        mu: float,
        floor: float,
        tolerance: Tolerance,
        max_iterations: int,
        longest: float = math.inf,
    ) -> tuple[SolveResult, Tensor]:
        """Minimise in each row from ``here``. Return the result, and the step sizes that suit it.

        Args:
            gradient: That of each row's smooth part.
            prox: The term's proximal map, if there is a term.
            newton: Newton steps that fail cost no more than the FISTA steps that follow them, so
                the rate is at least half of FISTA's.
            here: The start.
            mu: The strong convexity constant, or an estimate.
            floor: The curvature that is promised. A row that meets less stops as a suspect.
            tolerance: The norm of a subgradient at which a row stops.
            max_iterations: The most gradients and products after the first.
            longest: The largest step size.
        """
        rounding, count = torch.finfo(here.x.dtype).eps, len(here.x)
        residual, steps, size = read(here.residual, here.step, norm(here.x))
        last, best, least, stall = here.image, here, residual, self.stall.counter(residual)
        t, wanted, stopped = np.ones(count), np.broadcast_to(tolerance, count), ~np.isfinite(least)
        near, due, iterations = self.newton_after * residual, 0, 0
        suspect: Tensor | None = None
        while True:
            if prox:  # The gradient mapping is a difference of points, and so ends in rounding.
                stopped = stopped | (least * steps <= self.stall.noise_margin * rounding * size)
            active = ~stopped & (least > wanted)
            if not active.any() or iterations >= max_iterations:
                found, reached = certified(gradient, best) if prox else (best.gradient, least)
                active = np.isfinite(reached) & (reached > tolerance) & ~stopped
                if not active.any() or iterations >= max_iterations:
                    break
                wanted = np.where(active, np.fmin(wanted, least) / 2, wanted)
            iterations += 1
            ripe = (least <= near) | ~active | (iterations > self.stall.patience)
            flat = at_floor = np.zeros_like(active)
            if newton and iterations > due and ripe.all():
                here, gained, spent = self._newton_steps(
                    gradient, prox, newton, here, active, wanted, iterations
                )
                last, t = pick(gained, here.image, last), np.where(gained, 1.0, t)
                residual, size = read(here.residual, norm(here.x))
                iterations, due = iterations + spent, iterations + 2 * spent
            else:
                next_t, momentum = _momentum(t, np.fmin(max(floor, 0.0) * steps, CLEARLY_BELOW))
                growth = np.where(stall.idle < self.growth_iterations, self.step_growth, 1.0)
                grown = np.fmin(steps * growth, longest)
                weight, step = send(np.stack([momentum, grown], 1), last).split(1, 1)
                uphill = dot(here.x - here.image, advance := here.image - last) > 0
                x = pick(active, here.image.addcmul(weight.masked_fill(uphill, 0), advance), here.x)
                trial = Iterate.at(prox, x, gradient(x, active.nonzero()[0]), step)
                move, change = x - here.x, trial.gradient - here.gradient
                reached, trial_size, length, bend, restarted = read(
                    trial.residual, norm(x), norm(move), dot(move, change), uphill
                )
                with np.errstate(all="ignore"):
                    noise = rounding * trial_size / steps  # what rounding x does to the gradient
                    slack = self.stall.noise_margin * noise * length
                    accepted = active & np.isfinite(reached) & (bend - slack <= length**2 / steps)
                    flat = active & (bend + slack < CLEARLY_BELOW * floor * length**2)
                    shrink = np.nan_to_num(length**2 / (steps * bend)).clip(*self.step_shrink)
                at_floor = accepted & self.stall.at_floor(
                    least, noise, length, rounding * trial_size
                )
                if flat.any():  # The row ends at its trial point, where the suspect segment starts.
                    suspect = pick(flat, -move, torch.zeros_like(x) if suspect is None else suspect)
                    best, least = trial.where(flat, best), np.where(flat, reached, least)
                last = pick(accepted, here.image, last)
                residual = np.where(accepted, reached, least)
                steps = np.where(accepted, grown, np.where(active, shrink * steps, steps))
                if (active & ~accepted).any():
                    here = Iterate.at(prox, here.x, here.gradient, send(steps[:, None], x))
                here, size = trial.where(accepted, here), np.where(accepted, trial_size, size)
                t = np.where(restarted, 1.0, np.where(accepted, next_t, t))
            better = active & ~flat & (residual < least)
            best, least = here.where(better, best), np.where(better, residual, least)
            stall.update(least)
            stopped = stopped | flat | (active & stall.stalled(at_floor, 1 / (steps * mu)))
        x, latest = (best.image, here.image) if prox else (best.x, here.x)
        numbers = torch.from_numpy(reached), outcome(reached, tolerance, active), iterations
        return SolveResult(x, *numbers, suspect, found, latest), best.step

    def _newton_steps(
        self,
        gradient: RowMap,
        prox: Prox | None,
        newton: NewtonStep,
        here: Iterate,
        active: Array,
        wanted: Array,
        limit: int,
    ) -> tuple[Iterate, Array, int]:
        """Step while the residual halves. Return the best iterate, its new rows, and the work."""
        least = read(here.residual)[0]
        gained, forcing, spent = np.zeros_like(active), np.full(len(active), self.forcing), 0
        while active.any():
            enough = wanted / np.where(active, least, 1) / 4
            x, products = newton(
                here, np.where(active, np.fmax(forcing, enough), np.inf), limit + spent
            )
            trial = Iterate.at(prox, x, gradient(x, active.nonzero()[0]), here.step)
            spent, residual = spent + products + 1, read(trial.residual)[0]
            better = active & (residual < least)
            here, gained = trial.where(better, here), gained | better
            # A step that did what its linear model promised has found the right active set.
            forcing = np.where(residual < 2 * forcing * least, forcing**2, self.forcing)
            active = better & (residual < least / 2) & (residual > wanted)
            least = np.where(better, residual, least)
        return here, gained, spent


def _momentum(t: Array, ratio: Array) -> tuple[Array, Array]:
    """Return the next ``t`` and the extrapolation weight, for ``ratio`` = μ/L below one."""
    t = 1 / np.fmax(1 / t, np.sqrt(ratio))
    slack = 1 - ratio * t**2
    next_t = (slack + np.sqrt(slack**2 + 4 * t**2)) / 2
    return next_t, (t - 1) / next_t * (1 - ratio * next_t) / (1 - ratio)


fista = Fista()
