"""What a solver returns."""

from dataclasses import dataclass
from enum import StrEnum

from torch import Tensor


class SolveStatus(StrEnum):
    """How a solve ended."""

    CONVERGED = "converged"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration limit"
    NON_FINITE = "non-finite"


@dataclass(frozen=True)
class SolveResult:
    """The outcome of a batched solve.

    Attributes:
        x: The best point of each row, shape ``(B, n)``.
        residual: The norm of the residual measured at ``x``, as float64 on the CPU, shape ``(B,)``.
        status: ``CONVERGED`` only if every row met the tolerance.
        iterations: The number of iterations of the slowest row.
        suspect: Where a row seemed less curved than ``mu``, the direction from ``x`` in which it
            did; zero in other rows. Rounding can look the same, so the caller must confirm it.
        gradient: A minimiser's gradient at ``x``.
        latest: A minimiser's last point. Its energy may be far lower, though its residual is not.
        point: Where the residual and the gradient were measured, if only near ``x``.
    """

    x: Tensor
    residual: Tensor
    status: SolveStatus
    iterations: int
    suspect: Tensor | None = None
    gradient: Tensor | None = None
    latest: Tensor | None = None
    point: Tensor | None = None
