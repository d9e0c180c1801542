"""The method of multipliers for s(x) + φ(Kx), with semismooth Newton steps (Li, Sun and Toh, 2018).

With P the proximal map of tφ, a point x and multipliers p give

    z = P(Kx + tp),    p⁺ = p + (Kx − z)/t,    r = ∇s(x) + Kᵀp⁺.

p⁺ is a subgradient of φ at z, and r is the gradient of the augmented Lagrangian, a convex function
of x. Newton's method lowers that. Then p⁺ replaces p, and t shrinks.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.rows import (
    Array,
    Operator,
    Tolerance,
    dot,
    norm,
    norm_or_one,
    pick,
    ratio,
    read,
    send,
)
from maid_torch.solvers.stopping import CLEARLY_BELOW, SolveStatus, outcome
from maid_torch.solvers.systems import Systems


class Point(NamedTuple):
    """The quantities above, for each row."""

    x: Tensor
    p: Tensor
    t: Tensor
    gradient: Tensor  # of s
    image: Tensor  # Kx
    z: Tensor
    updated: Tensor  # p⁺
    residual: Tensor  # r
    products: Operator  # with r's Jacobian in x, for many vectors at once


class Verdict(NamedTuple):
    """How good a point and its multipliers are. Each number is on the host, for each row."""

    point: Point  # at its natural t
    bound: Array  # what the tolerance is for
    floor: Array  # the least that rounding lets it be
    noise: Array  # the rounding error of r, times t


class Lagrangian(Protocol):
    def at(self, x: Tensor, p: Tensor, t: Tensor) -> Point: ...

    def prox(self, v: Tensor, t: Tensor) -> Tensor: ...

    def judged(self, x: Tensor, p: Tensor) -> Verdict: ...


class MultipliersResult(NamedTuple):
    verdict: Verdict  # of each row's best point
    status: SolveStatus
    iterations: int
    last: Point
    suspect: Tensor | None  # a move from the last point along which s seemed too flat


@dataclass(frozen=True)
class Multipliers:
    """The method, on each row by itself.

    Attributes:
        inexactness: p is updated once the energy that Newton's method could still gain is below
            this part of t‖p⁺ − p‖².
        shrink: The factor on t at an update that took one Newton step, two, or more. A faster
            fall moves many kinks at once, which the steps then cross one at a time.
        least_step: The least t, over the natural one.
        least_start: The same for the first t.
        patience: A row has stalled after so many updates without a gain, once t shrinks no more.
        max_steps: The most Newton steps between two updates.
        damping: Where s may be flat, a Newton step is at most ‖x‖ over this.
        forcing: The relative residual of a Newton step that is solved by iteration.
        searches: The evaluations of P in a line search.
    """

    inexactness: float = 0.03
    shrink: tuple[float, ...] = (0.1, 0.4, 0.7)
    least_step: float = 1e-12
    least_start: float = 1e-4
    patience: int = 3
    max_steps: int = 40
    damping: float = 0.01
    forcing: float = 0.01
    searches: int = 6

    def __call__(
        self,
        lagrangian: Lagrangian,
        start: Verdict,
        systems: Systems,
        floor: float,
        tolerance: Tolerance,
        max_iterations: int,
    ) -> MultipliersResult:
        """Go on from ``start`` until the bound is within ``tolerance``, or at its rounding.

        ``floor`` is the curvature that s is promised to have.
        """
        best, here, rows = start, start.point, len(start.bound)
        least = self.least_step * read(here.t)[0]
        x, p, bound = here.x, here.p, best.bound
        active = np.isfinite(bound) & (bound > np.fmax(tolerance, 2 * best.floor))
        idle, steps, iterations, suspect = np.zeros(rows), np.zeros(rows, int), 0, None
        # A warm start that is nearly right goes on at the small t that it had come down to.
        nearness = np.fmax(self.least_start, bound / np.fmax(read(norm(here.gradient))[0], 1e-150))
        if (active & (nearness < 1)).any():
            here = lagrangian.at(x, p, here.t * send(np.fmin(nearness, 1)[:, None], x))
        while active.any() and iterations < max_iterations and suspect is None:
            iterations, steps, before = iterations + 1, steps + 1, here
            sizes = norm_or_one(here.x)
            shifts = (not floor) * self.damping * norm(here.residual) / sizes
            solve = systems.inverse(here.products, x, shifts, active.nonzero()[0], self.forcing)
            here, slope = self._searched(lagrangian, here, -solve(here.residual))

            move, change = here.x - before.x, here.updated - here.p
            gain, old, new, t, length, bend, way, size = read(
                *(-slope, norm(before.residual), norm(here.residual), here.t, norm(change)),
                *(dot(move, here.gradient - before.gradient), norm(move), sizes),
            )
            clear = way > torch.finfo(x.dtype).eps ** 0.5 * size
            if (flat := clear & (bend < CLEARLY_BELOW * floor * way**2) & (floor > 0)).any():
                suspect = pick(flat, -move, torch.zeros_like(move))
            left = gain * np.fmin(1.0, new / np.fmax(old, np.finfo(float).tiny)) ** 2
            done = (left <= self.inexactness * t * length**2) | (steps >= self.max_steps)
            done |= ~(new > np.fmax(0.1 * tolerance, best.noise / t)) | ~(way > 0)
            if not (done := done & active).any():
                continue

            verdict = lagrangian.judged(here.x, here.updated)
            better = done & (verdict.bound < bound)
            x, p = pick(better, here.x, x), pick(better, here.updated, p)
            gained, bound = verdict.bound < 0.7 * bound, np.where(better, verdict.bound, bound)
            # A smaller t gives faster updates, but magnifies the rounding of Kx in r.
            wanted = t * np.take(self.shrink, steps - 1, mode="clip")
            unsolved = new > 0.7 * verdict.bound  # Then it is r that must fall.
            wanted = np.where(unsolved, t, wanted)
            lowest = np.fmax(least, verdict.noise / np.fmax(0.1 * verdict.bound, 1e-300))
            wanted = np.where(done, np.fmax(wanted, np.fmin(lowest, 5 * t)), t)
            idle = np.where(
                done, (idle + np.where(unsolved, 0.25, wanted <= lowest)) * ~gained, idle
            )
            steps = steps * ~done
            active &= (bound > np.fmax(tolerance, 2 * verdict.floor)) & (idle < self.patience)
            active &= np.isfinite(new)
            best = verdict
            if active.any():
                here = lagrangian.at(
                    here.x, pick(done, here.updated, here.p), send(wanted[:, None], x)
                )
        if not (torch.equal(best.point.x, x) and torch.equal(best.point.p, p)):
            best = lagrangian.judged(x, p)
        status = outcome(best.bound, tolerance, active)
        return MultipliersResult(best, status, iterations, here, suspect)

    def _searched(self, lagrangian: Lagrangian, here: Point, move: Tensor) -> tuple[Point, Tensor]:
        """Go along ``move`` to its end or to the lowest point. Also return the slope at its start.

        Kx is linear along the way, and ∇s nearly so. So only P is evaluated until the last point.
        """
        slope, length = dot(here.residual, move), torch.ones_like(here.t)
        for _ in range(self.max_steps):
            there = lagrangian.at(here.x + length * move, here.p, here.t)
            last = dot(there.residual, move)
            if not (beyond := ~(last <= -0.01 * slope) & (slope < 0)).any():
                break
            share = self._lowest(lagrangian, here, there, length * slope)
            length = length * share.where(last.isfinite(), 0.1).where(beyond, 1.0)
        return there, slope

    def _lowest(self, lagrangian: Lagrangian, here: Point, there: Point, first: Tensor) -> Tensor:
        """Return the share of the way at which the slope is just below zero, by false position."""
        change, argument = there.image - here.image, here.image + here.t * here.p
        bend = dot(there.gradient - here.gradient, there.x - here.x)
        low, high = torch.zeros_like(first), torch.ones_like(first)
        below, above = first, first + bend + dot(there.updated - here.updated, change)
        for _ in range(self.searches):
            secant = low + (high - low) * ratio(below, below - above).clamp(0, 1)
            share = (secant * high).sqrt()  # The secant falls short if the slope turns up sharply.
            v = argument.addcmul(share, change)
            updated = (v - lagrangian.prox(v, here.t)) / here.t
            slope = first + share * bend + dot(updated - here.updated, change)
            falls = slope <= 0
            low, below = share.where(falls, low), slope.where(falls, below)
            high, above = high.where(falls, share), above.where(falls, slope)
        return (low + (high - low) * ratio(below, below - above).clamp(0, 1)).clamp(max=0.99)


multipliers = Multipliers()
