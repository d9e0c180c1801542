"""L-BFGS with a separate memory for each sample, driven by gradients alone."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.basin import Basin
from maid_torch.solvers.preconditioners import pairs_for
from maid_torch.solvers.progress import OVERSHOOT, Ledger, Trial
from maid_torch.solvers.result import SolveResult
from maid_torch.solvers.rows import (
    Array,
    Operator,
    RowMap,
    Tolerance,
    every_row,
    matmul,
    pick,
    read,
    send,
)

_INFORMATIVE_OVERSHOOT = 1e3  # A trial beyond this teaches the memory nothing.
# The next step is damped a little if the rejected one taught the memory, and else a lot.
_MILD_DAMPING, _STRONG_DAMPING = 0.8, 0.03
_MAX_PATIENCE = 200


def lbfgs(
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

    Near a minimiser, differences of energies drown in rounding long before gradients do. So a
    step is judged by the slope at its end, as in Hager and Zhang's approximate Wolfe conditions,
    and each iteration costs one gradient. A rejected step still teaches the memory its curvature.

    Args:
        gradient: The gradient of each row's function.
        x: The start, shape ``(B, n)``.
        mu: The strong convexity constant.
        tolerance: The norm of the gradient at which a row stops.
        floor: The curvature below which a row stops as a suspect. By default ``mu``.
        preconditioner: A positive definite approximation of the inverse Hessian.
        energy: Each row's function itself. Steps then stay short and never climb, which keeps a
            solve in its basin. With a ``floor`` of zero or more there is one basin only, and this
            is dropped once the function has proved nearly quadratic.
        max_iterations: The most gradients to evaluate after the first.
    """
    ledger = Ledger(x, gradient(x, every_row(x)), mu, floor, tolerance, _MAX_PATIENCE)
    if not len(ledger.rows):
        return ledger.result()

    scale = 1 / mu if preconditioner is None else 1.0
    memory = _Memory(ledger.gradient, preconditioner, scale)
    damping = np.ones(len(x))
    convex = (floor or 0.0) >= 0
    basin, lower = energy and Basin(energy, x, convex and preconditioner is not None), None
    for _ in range(max_iterations):
        with np.errstate(all="ignore"):
            point = memory.step_from(ledger.x, damping, ledger.active)
        point = basin.shortened(ledger.x, point) if basin else point
        point_gradient = gradient(point, ledger.rows)
        with np.errstate(all="ignore"):
            trial = memory.measure(ledger.x, ledger.gradient, point, point_gradient)
            descent = trial.curvature - trial.slope
            finite = ledger.active & np.isfinite(descent + trial.residual)
            accepted = finite & (trial.slope <= OVERSHOOT * descent)
            informative = finite & (trial.slope <= _INFORMATIVE_OVERSHOOT * descent)
            if basin:
                accepted, lower = basin.judged(point, trial, finite, accepted)
            ledger.update(point, point_gradient, trial, accepted, lower)
            if basin and basin.quadratic and convex:
                basin = lower = None
            if not len(ledger.rows):
                break
            memory.remember(informative, accepted, ledger.active)
        less = np.where(informative, _MILD_DAMPING * np.sqrt(damping), _STRONG_DAMPING * damping)
        # Where the energy bends down the memory learns nothing, so the steps grow instead.
        more = np.where(trial.curvature < 0, 2 * np.fmax(damping, 1.0), 1.0) if basin else 1.0
        damping = np.where(accepted, more, less)
    return ledger.result()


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

    def measure(self, x: Tensor, gradient: Tensor, point: Tensor, point_gradient: Tensor) -> Trial:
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
        return Trial(residual, change, length, size, curvature, slope)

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
