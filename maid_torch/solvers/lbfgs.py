"""L-BFGS with a separate memory for each sample, driven by gradients alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.preconditioners import pairs_for
from maid_torch.solvers.rows import (
    Array,
    Operator,
    RowMap,
    Tolerance,
    dot,
    every_row,
    matmul,
    norm,
    pick,
    read,
    send,
)
from maid_torch.solvers.stopping import (
    CLEARLY_BELOW,
    FLAT,
    WOLFE_SLOPE,
    SolveResult,
    StallRule,
    outcome,
)


@dataclass(frozen=True)
class LBFGS:
    """L-BFGS without a line search: a rejected step still gives a curvature pair, and is damped.

    Near a minimiser, differences of energies drown in rounding long before gradients do. So a step
    is judged by the approximate Wolfe conditions, and each iteration costs one gradient.

    Attributes:
        max_overshoot: A trial whose slope is this many times the start's gives no curvature pair.
        mild_damping: After a rejected trial that gave one, the damping d becomes this times √d.
        strong_damping: After one that gave none, it is multiplied by this.
        first_radius: That of the trust region, relative to ‖x‖.
        quadratic_error: The energy counts as quadratic once a parabola predicts it to this part.
        curvature_decay: The largest curvature seen, which sets the rounding level, fades by this
            factor in each iteration.
        energy_agreement: How closely two measures of the energy's fall must agree to count.
        stall: When a row is given up.
    """

    max_overshoot: float = 1e3
    mild_damping: float = 0.8
    strong_damping: float = 0.03
    first_radius: float = 0.01
    quadratic_error: float = 0.01
    curvature_decay: float = 0.9
    energy_agreement: float = 0.25
    stall: StallRule = StallRule(max_patience=200)

    def __call__(
        self,
        gradient: RowMap,
        x: Tensor,
        *,
        mu: float,
        tolerance: Tolerance,
        floor: float | None = None,
        preconditioner: Operator | None = None,
        energy: Callable[[Tensor], Tensor] | None = None,
        max_iterations: int = 10_000,
    ) -> SolveResult:
        """Minimise a ``mu``-strongly convex function in each row of ``x``.

        Args:
            gradient: The gradient of each row's function.
            x: The start, shape ``(B, n)``.
            mu: The strong convexity constant.
            tolerance: The norm of the gradient at which a row stops.
            floor: The curvature below which a row stops as a suspect. By default ``mu``.
            preconditioner: A positive definite approximation of the inverse Hessian.
            energy: Each row's function itself. Steps then stay short and never climb, which keeps a
                solve in its basin. With a ``floor`` of zero or more there is one basin only, and
                this is dropped once the function has proved nearly quadratic.
            max_iterations: The most gradients to evaluate after the first.
        """
        monitor = _ConvergenceMonitor(x, gradient(x, every_row(x)), mu, floor, tolerance, self)
        if not len(monitor.rows):
            return monitor.result()

        scale = 1 / mu if preconditioner is None else 1.0
        memory = _Memory(monitor.gradient, preconditioner, scale)
        damping = np.ones(len(x))
        convex = (floor or 0.0) >= 0
        region, lower = energy and _TrustRegion(energy, x, self), None
        for _ in range(max_iterations):
            with np.errstate(all="ignore"):
                point = memory.step_from(monitor.x, damping, monitor.active)
            point = region.shortened(monitor.x, point) if region else point
            point_gradient = gradient(point, monitor.rows)
            with np.errstate(all="ignore"):
                trial = memory.measure(monitor.x, monitor.gradient, point, point_gradient)
                descent = trial.curvature - trial.slope
                finite = monitor.active & np.isfinite(descent + trial.residual)
                accepted = finite & (trial.slope <= WOLFE_SLOPE * descent)
                informative = finite & (trial.slope <= self.max_overshoot * descent)
                if region:
                    accepted, lower = region.judged(point, trial, finite, accepted)
                monitor.update(point, point_gradient, trial, accepted, lower)
                if region and region.quadratic and convex:
                    region = lower = None
                if not len(monitor.rows):
                    break
                memory.remember(informative, accepted, monitor.active)
            less = np.where(
                informative, self.mild_damping * np.sqrt(damping), self.strong_damping * damping
            )
            # Negative curvature gives no pair, so there the steps double instead.
            more = np.where(trial.curvature < 0, 2 * np.fmax(damping, 1.0), 1.0) if region else 1.0
            damping = np.where(accepted, more, less)
        return monitor.result()


lbfgs = LBFGS()


class _Trial(NamedTuple):
    """What a step s to a trial point showed, over which the gradient changed by y."""

    residual: Array  # the norm of the gradient there
    change: Array  # ‖y‖
    length: Array  # ‖s‖
    size: Array  # the norm of the point
    curvature: Array  # s·y
    slope: Array  # s times the gradient there


class _ConvergenceMonitor:
    """Keeps each row's latest and best point, and retires rows that have converged or stalled.

    Attributes:
        x: The latest point that was accepted.
        gradient: The gradient there.
        active: Which rows are still at work.
        rows: The same as an index.
    """

    def __init__(
        self,
        x: Tensor,
        gradient: Tensor,
        mu: float,
        floor: float | None,
        tolerance: Tolerance,
        method: LBFGS,
    ) -> None:
        self._mu, self._tolerance, self._method = mu, tolerance, method
        self._floor = CLEARLY_BELOW * (mu if floor is None else floor)
        self._rounding = torch.finfo(x.dtype).eps
        self.x, self.gradient = self._best = self._anchor = x, gradient
        self._residual, self._fallen = read(norm(gradient))[0], np.zeros(len(x))
        self._stall = method.stall.counter(self._residual)
        self._stiffness = np.full(len(x), mu)
        self._suspect: Tensor | None = None
        self._iterations = 0
        self.active = np.isfinite(self._residual) & (self._residual > tolerance)
        self.rows = self.active.nonzero()[0]

    def update(
        self,
        x: Tensor,
        gradient: Tensor,
        trial: _Trial,
        accepted: Array,
        lower: Array | None = None,
    ) -> None:
        """Take in a trial point, and move to it in the ``accepted`` rows.

        In the rows where the energy is known to be ``lower``, it is the best whatever its residual.
        """
        self._iterations += 1
        stiffness = np.fmax(self._method.curvature_decay * self._stiffness, self._mu)
        seen = np.where(accepted & (trial.length > 0), trial.change / trial.length, 0.0)
        self._stiffness = np.fmax(stiffness, seen)
        # Rounding x alone moves the gradient by about this much.
        noise = self._rounding * self._stiffness * trial.size

        least = trial.length * (
            self._floor * trial.length - self._method.stall.noise_margin * noise
        )
        flat = self.active & (trial.curvature < least) & np.isfinite(trial.residual)
        if flat.any():
            others = torch.zeros_like(x) if self._suspect is None else self._suspect
            self._suspect = pick(flat, self.x - x, others)
        if lower is not None:
            self._residual, self._stall.reference = (
                np.where(lower, np.inf, v) for v in (self._residual, self._stall.reference)
            )
        # A flat row keeps its trial point, so that the suspect segment starts at the result.
        self._keep(flat | (self.active & (trial.residual < self._residual)), x, gradient, trial)

        if (moved := accepted | ~self.active).any():
            self.x, self.gradient = pick(moved, x, self.x), pick(moved, gradient, self.gradient)
        self._fallen += np.where(accepted, trial.curvature / 2 - trial.slope, 0.0)
        self.active = (
            self.active & ~flat & (self._residual > self._tolerance) & self._gains(noise, trial)
        )
        self.rows = self.active.nonzero()[0]

    def _keep(self, better: Array, x: Tensor, gradient: Tensor, trial: _Trial) -> None:
        self._best = pick(better, x, self._best[0]), pick(better, gradient, self._best[1])
        self._residual = np.where(better, trial.residual, self._residual)

    def _gains(self, noise: Array, trial: _Trial) -> Array:
        """Mark the rows whose residual or energy has fallen lately."""
        rule = self._method.stall
        due = self._iterations % rule.patience == 0
        self._stall.update(self._residual, due and self._energy_fell())
        if self._stall.idle[self.active].max(initial=0) < rule.patience_at_floor:
            return self.active
        at_floor = rule.at_floor(self._residual, noise, trial.length, self._rounding * trial.size)
        return ~self._stall.stalled(at_floor, self._stiffness / self._mu)

    def _energy_fell(self) -> Array:
        """In a narrow valley the energy falls long before the residual does.

        Its fall is taken from the gradients, step by step and from the window's two ends. Where
        those are only rounding noise, or jump at a kink, the two disagree.
        """
        (x, gradient), stepwise = self._anchor, self._fallen
        direct = read(dot(gradient + self.gradient, x - self.x))[0] / 2
        self._anchor, self._fallen = (self.x, self.gradient), np.zeros_like(stepwise)
        fell: Array = np.abs(direct - stepwise) < self._method.energy_agreement * direct
        return fell

    def result(self) -> SolveResult:
        (x, gradient), residual = self._best, torch.from_numpy(self._residual)
        status = outcome(self._residual, self._tolerance, self.active)
        return SolveResult(x, residual, status, self._iterations, self._suspect, gradient, self.x)


class _Memory:
    """The compact form of the L-BFGS matrix (Byrd, Nocedal and Schnabel, 1994), for each row.

    It starts from ``scale * P`` for a preconditioner ``P``. The device holds the vectors s, Py and
    Pg, and does two batched products an iteration. The host holds their inner products, with each
    pair weighted so that ``s·y = 1``. An empty slot has the weight zero.
    """

    def __init__(self, gradient: Tensor, preconditioner: Operator | None, scale: float) -> None:
        self._precondition = preconditioner or (lambda v: v)
        (batch, size), pairs = gradient.shape, pairs_for(preconditioner)
        self._vectors = gradient.new_zeros(batch, 2 * pairs + 1, size)
        self._slots = self._vectors.unbind(1)  # a ring of s, a ring of Py, and Pg
        self._slots[-1].copy_(self._precondition(gradient))
        self._pairs, self._next = pairs, 0
        self._weights = np.zeros((batch, 1, pairs))
        self._with_gradient = np.zeros((batch, 2, pairs))  # sᵢ·g and Pyᵢ·g, not weighted
        self._inverse = np.zeros((batch, pairs, pairs))  # of sᵢ·yⱼ, where i is no newer than j
        self._gram = np.zeros((batch, pairs, pairs))  # Pyᵢ·yⱼ
        self._scale = np.full((batch, 1, 1), scale)

    def step_from(self, x: Tensor, damping: Array, active: Array) -> Tensor:
        """Return ``x`` less the damped matrix times the gradient, in the ``active`` rows."""
        dots = self._weights * self._with_gradient
        first = dots[:, :1] @ self._inverse.swapaxes(1, 2)
        second = (first + self._scale * (first @ self._gram - dots[:, 1:])) @ self._inverse
        parts = second * self._weights, -self._scale * first * self._weights, self._scale
        shares = np.where(active[:, None, None], damping[:, None, None] * np.dstack(parts), 0.0)
        return torch.baddbmm(x.unsqueeze(1), send(shares, x), self._vectors, alpha=-1).squeeze(1)

    def measure(self, x: Tensor, gradient: Tensor, point: Tensor, point_gradient: Tensor) -> _Trial:
        """Put the pair that leads to ``point`` in the oldest slot, and take all inner products."""
        pairs, slot = self._pairs, self._next
        self._preconditioned = self._precondition(point_gradient)
        step = torch.sub(point, x, out=self._slots[slot])
        torch.sub(self._preconditioned, self._slots[-1], out=self._slots[pairs + slot])
        probes = torch.stack([point_gradient, point_gradient - gradient, step, point], 1)
        dots = matmul(probes[:, :2], self._vectors[:, :-1].mT)
        numbers = read(torch.linalg.vector_norm(probes, dim=2), dots.flatten(1))
        self._dots = numbers[4:].T.reshape(len(x), 2, 2, pairs)  # g or y, with s or Py
        residual, change, length, size = numbers[:4]
        slope, curvature = self._dots[:, :, 0, slot].T
        return _Trial(residual, change, length, size, curvature, slope)

    def remember(self, informative: Array, accepted: Array, active: Array) -> None:
        """Keep the measured pair in the ``informative`` rows, and move in the ``accepted`` ones."""
        slot, with_gradient, with_change = self._next, self._dots[:, 0], self._dots[:, 1]
        curvature = with_change[:, 0, slot]
        scale = curvature / with_change[:, 1, slot]
        usable = informative & (curvature > 0) & (scale > 0) & np.isfinite(scale)
        self._scale[usable, 0, 0] = scale[usable]
        self._weights[:, 0, slot] = weight = np.where(usable, curvature**-0.5, 0.0)
        products = weight[:, None, None] * self._weights * with_change

        if (rejected := active & ~accepted).any():  # There, the gradient is still the old one.
            self._with_gradient[:, :, slot] = (with_gradient - with_change)[:, :, slot]
            with_gradient = np.where(rejected[:, None, None], self._with_gradient, with_gradient)
        self._with_gradient = with_gradient
        self._slots[-1].copy_(pick(~rejected, self._preconditioned, self._slots[-1]))
        if (spoilt := active & ~usable).any():  # A weight of zero would not stop NaN.
            products[spoilt] = self._with_gradient[spoilt, :, slot] = 0.0
            mask = send(spoilt[:, None], self._vectors)
            for index in (slot, self._pairs + slot):
                self._slots[index].masked_fill_(mask, 0.0)

        # The inverse of a triangular matrix loses its oldest pair, and gains one, in place.
        self._inverse[:, slot] = self._inverse[:, :, slot] = 0.0
        self._inverse[:, :, slot] = -(self._inverse @ products[:, 0, :, None])[:, :, 0]
        self._inverse[:, slot, slot] = 1.0
        self._gram[:, slot] = self._gram[:, :, slot] = products[:, 1]
        self._next = (slot + 1) % self._pairs


class _TrustRegion:
    """A trust region for each row, and a test that the energy has not risen.

    It keeps a solve that is far from its minimum to the basin that it starts in.

    Attributes:
        quadratic: Whether every row's last step was a full one, and fell as a parabola would.
    """

    def __init__(self, energy: Callable[[Tensor], Tensor], x: Tensor, method: LBFGS) -> None:
        self._method = method
        self._energy, self._rounding = energy, FLAT * torch.finfo(x.dtype).eps
        self._values, sizes = read(energy(x)[:, None], norm(x))
        self.quadratic = False
        self._radius = method.first_radius * np.where(sizes > 0, sizes, 1.0)

    def shortened(self, x: Tensor, point: Tensor) -> Tensor:
        """Return the point on the way to ``point`` that is within the region."""
        share = send(self._radius[:, None], x) / norm(point - x)
        return torch.where(share < 1, x.lerp(point, share), point)

    def judged(
        self, point: Tensor, trial: _Trial, finite: Array, accepted: Array
    ) -> tuple[Array, Array]:
        """Return which rows move to ``point``, and in which of them the energy clearly fell.

        The rows ``accepted`` by their slope move unless it clearly rose. A change that is lost in
        rounding is far below what the slopes predict, so it overrules nothing.
        """
        values = read(self._energy(point)[:, None])[0]
        fall, predicted = self._values - values, trial.curvature / 2 - trial.slope
        clear = np.abs(predicted) > self._rounding * np.abs(self._values)
        accepted = finite & accepted & ~(clear & (fall < 0))
        expected = ~clear | (
            np.abs(fall - predicted) < self._method.quadratic_error * np.abs(predicted)
        )
        self.quadratic = bool((expected & (2 * trial.length < self._radius))[finite].all())
        self._values = np.where(accepted, values, self._values)
        self._radius = np.where(accepted, np.fmax(self._radius, 2 * trial.length), self._radius)
        self._radius = np.where(finite & ~accepted & clear, trial.length / 2, self._radius)
        return accepted, accepted & clear & (fall > 0)
