"""The solution that a user sees, and what stands behind it."""

from dataclasses import dataclass, field
from typing import Any

from maid_torch.lower.level import LowerLevel
from maid_torch.lower.probing.consistency import Snapshot
from maid_torch.lower.solution import Solution
from maid_torch.solvers import SolveStatus


@dataclass(frozen=True, eq=False)
class LowerSolution:
    """An inexact solution of the lower level, and what it proves about the exact loss.

    A problem's ``solve`` and ``certify`` return one.

    Attributes:
        x: The solution, laid out as ``x0`` is. It is float64 where float32 could not reach the
            accuracy asked for.
        eps: The accuracy reached: every sample is this close to its minimiser, or closer.
        status: How the solve ended: ``"converged"``, ``"stalled"``, ``"iteration limit"`` or
            ``"non-finite"``.
        loss: The mean upper loss at ``x``, plus the penalty.
        loss_lower: A lower bound on the exact loss.
        loss_upper: An upper bound on the exact loss.
        proved: False where ``eps`` and the bounds rest on an estimate of a constant.

    Example:
        >>> from maid_torch import BilevelProblem
        >>> lower, upper = lambda x: (x - 1).square().sum(), lambda x: x.square().sum()
        >>> problem = BilevelProblem(lower, upper, torch.zeros(3), mu=2.0, upper_lipschitz=2.0)
        >>> solution = problem.solve(0.1)
        >>> solution.loss_lower <= 3 <= solution.loss_upper, solution.proved
        (True, True)
    """

    x: Any = field(repr=False)
    eps: float
    status: SolveStatus
    loss: float
    loss_lower: float
    loss_upper: float
    proved: bool
    _source: tuple[LowerLevel, Solution] = field(repr=False)
    _parameters: Snapshot | None = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the accuracy asked for was reached."""
        return self.status is SolveStatus.CONVERGED


def to_user_solution(level: LowerLevel, solution: Solution, ours: bool = False) -> LowerSolution:
    """Return ``solution`` as the user reads it. Unless it stays ``ours``, note its parameters."""
    parameters = None if ours or solution.fault else level.snapshot(solution)
    x = level.spec.to_user_layout(solution.x)
    interval = (solution.loss_lower, solution.loss_upper)
    numbers = solution.eps, solution.status, solution.loss, *interval, solution.proved
    return LowerSolution(x, *numbers, (level, solution), parameters)


def unwrap(solution: LowerSolution) -> tuple[LowerLevel, Solution]:
    """Return what stands behind the solution that a closure gave."""
    return solution._source


def unwrap_current(level: LowerLevel, given: LowerSolution) -> Solution:
    """Return what stands behind a solution of this level at the present parameters, or raise."""
    if not isinstance(given, LowerSolution):
        raise TypeError(
            f"`solution` must be what `solve` or `certify` returned, not a {type(given).__name__}."
        )
    owner, solution = unwrap(given)
    if owner is not level:
        raise ValueError("This solution belongs to another problem. Pass one of this problem's.")
    if solution.fault:
        raise FloatingPointError(f"There is no hypergradient here: {solution.fault}.")
    level.snapshot(solution, given._parameters)
    return solution
