"""L-BFGS with a separate memory for each sample, driven by gradients alone."""

import torch
from torch import Tensor

from maid_torch.solvers.preconditioners import pairs_for
from maid_torch.solvers.progress import Progress
from maid_torch.solvers.result import SolveResult
from maid_torch.solvers.rows import Operator, RowMap, dot, every_row

# Both compare the slope at a trial point with the slope at the start, in size. On a quadratic,
# the energy has fallen whenever that ratio is below one.
_ACCEPTABLE_OVERSHOOT = 0.8
_INFORMATIVE_OVERSHOOT = 1e3


def lbfgs(
    gradient: RowMap,
    x: Tensor,
    *,
    mu: float,
    tolerance: float,
    preconditioner: Operator | None = None,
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
        preconditioner: A positive definite approximation of the inverse Hessian.
        max_iterations: The most gradients to evaluate after the first.
    """
    g = gradient(x, every_row(x))
    progress = Progress(x, g, mu, tolerance, max_patience=200)
    if not len(progress.rows):
        return progress.result()

    precondition = preconditioner or (lambda v: v / mu)
    pg = precondition(g)
    inverse = _InverseHessian(x, pairs_for(preconditioner))
    damping = x.new_ones(len(x), 1)
    for _ in range(max_iterations):
        move = inverse.apply(g, pg, damping)
        trial = x - (move if len(progress.rows) == len(x) else move.where(progress.active, 0.0))
        trial_g = gradient(trial, progress.rows)
        step, change = trial - x, trial_g - g
        descent, curvature = -dot(g, step), dot(change, step)
        overshoot = curvature - descent
        finite = progress.active & overshoot.isfinite()
        accepted = finite & (overshoot <= _ACCEPTABLE_OVERSHOOT * descent)
        progress.update(trial, trial_g, step, change, curvature, accepted)
        if not len(progress.rows):
            break

        informative = finite & (overshoot <= _INFORMATIVE_OVERSHOOT * descent)
        trial_pg = precondition(trial_g)
        inverse.remember(step, change, trial_pg - pg, curvature, informative)
        damping = torch.where(
            accepted, 1.0, torch.where(informative, 0.8 * damping.sqrt(), 0.03 * damping)
        )
        x, g, pg = progress.choose((trial, trial_g, trial_pg), (x, g, pg))
    return progress.result()


class _InverseHessian:
    """The compact form of the L-BFGS matrix (Byrd, Nocedal and Schnabel, 1994), for each row.

    It starts from ``scale * P`` for a preconditioner ``P``. Pairs ``(s, y)`` are scaled to
    ``s·y = 1``, and an empty slot holds zeros. Two batched products replace the two-loop
    recursion's many passes over memory.
    """

    def __init__(self, x: Tensor, memory: int) -> None:
        batch, size = x.shape
        self._pairs = x.new_zeros(batch, 2, memory, size)  # s and Py, in a ring
        self._products = x.new_zeros(batch, 2, memory, memory)  # sᵢ·yⱼ and Pyᵢ·yⱼ, oldest first
        self._scale = x.new_ones(batch, 1, 1)
        self._oldest = 0

    def _dots(self, v: Tensor) -> Tensor:
        """Return ``sᵢ·v`` and ``Pyᵢ·v``, oldest first, shape ``(B, 2, memory)``."""
        dots = v.unsqueeze(1) @ self._pairs.flatten(1, 2).mT
        return dots.view(len(v), 2, -1).roll(-self._oldest, 2)

    def remember(self, s: Tensor, y: Tensor, py: Tensor, curvature: Tensor, usable: Tensor) -> None:
        """Replace the oldest pair, given ``s·y``. Rows not ``usable`` get an empty slot."""
        scale = curvature / dot(y, py)
        usable = usable & (curvature > 0) & (scale > 0) & scale.isfinite()
        weight = torch.where(usable, curvature.rsqrt(), 0.0)
        for slot, v in zip(self._pairs[:, :, self._oldest].unbind(1), (s, py), strict=True):
            torch.mul(weight, v, out=slot).nan_to_num_(0.0, 0.0, 0.0)
        self._oldest = (self._oldest + 1) % self._pairs.shape[2]

        dots = (weight.unsqueeze(2) * self._dots(y)).nan_to_num(0.0, 0.0, 0.0)
        self._products = self._products.roll((-1, -1), (2, 3))
        self._products[:, :, -1, :] = self._products[:, :, :, -1] = dots
        self._scale = torch.where(usable, scale, self._scale.squeeze(2)).unsqueeze(2)

    def apply(self, g: Tensor, pg: Tensor, factor: Tensor) -> Tensor:
        """Multiply ``g`` by ``factor`` times the matrix, given ``pg = Pg``."""
        s_g, py_g = self._dots(g).unsqueeze(3).unbind(1)
        s_y, py_y = self._products.unbind(1)
        solve = torch.linalg.solve_triangular
        first = solve(s_y, s_g, upper=True, unitriangular=True)
        middle = first + self._scale * (py_y @ first - py_g)
        second = solve(s_y.mT, middle, upper=False, unitriangular=True)
        weights = torch.cat([second.mT, -self._scale * first.mT], 1).roll(self._oldest, 2)
        correction = (factor * weights.flatten(1)).unsqueeze(1) @ self._pairs.flatten(1, 2)
        return correction.squeeze(1).addcmul_(factor * self._scale.squeeze(2), pg)
