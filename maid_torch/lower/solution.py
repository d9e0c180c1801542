"""An inexact solution: the one object through which the outer iteration sees the lower level."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from maid_torch.lower import diagnosis
from maid_torch.lower.adjoint import Hypergradient, hypergradient
from maid_torch.lower.certificate import Certificate
from maid_torch.lower.checks import check_solution
from maid_torch.lower.hyperparameters import Hyperparameters
from maid_torch.lower.interval import accuracy_for
from maid_torch.lower.minibatches import Minibatches, batch_sizes
from maid_torch.lower.omega import ErrorBound, error_bound
from maid_torch.solvers import SolveStatus

_COARSEST_ADJOINT = 0.1  # δ is at most this part of ‖∇g‖.
_LOOSE_ADJOINT = 2  # The factor on √ε, by measurement: more spoils ill-conditioned curvature pairs.
_ENDGAME = 1e-5  # Below this relative ε, z is a small sum of large terms, and δ must fall faster.


@dataclass(frozen=True, eq=False)
class LowerSolution:
    """An inexact solution of the lower level, and what it proves about the exact loss.

    Its methods, but for ``converged``, serve the optimizers and are internal.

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
    """

    x: Any = field(repr=False)
    eps: float
    status: SolveStatus
    loss: float
    loss_lower: float
    loss_upper: float
    proved: bool
    _certificate: Certificate = field(repr=False)

    @classmethod
    def of(cls, certificate: Certificate) -> "LowerSolution":
        c = certificate
        return cls(c.levels.present(c.x), c.eps, c.status, *c.interval, c.levels.proved, c)

    @property
    def converged(self) -> bool:
        """Whether the accuracy asked for was reached."""
        return self.status is SolveStatus.CONVERGED

    # Its interval.

    @property
    def fault(self) -> str | None:
        """Why there is no interval, if there is none."""
        return self._certificate.fault

    @property
    def resolution(self) -> float:
        """The rounding in x, below which no accuracy can be certified."""
        return self._certificate.resolution

    @property
    def sample_losses(self) -> Tensor:
        """The upper loss of each of this rank's samples, as float64 on the CPU."""
        return self._certificate.measures.losses

    def accuracy_for(self, half_width: float) -> float:
        """Return the ε that gives an interval of this half-width, here or nearby."""
        return accuracy_for(half_width, self._certificate.slope, self._certificate.upper_lipschitz)

    def void(self, fault: str) -> "LowerSolution":
        """Return a solution that proves nothing, to stand for a solve that failed."""
        return self.of(self._certificate.void(fault))

    # What may be wrong with it. The parameters must hold the values at which it was found.

    @property
    def smooth(self) -> bool:
        """Whether the problem has no ℓ₁ term and no bounds on x, which put kinks into the loss."""
        return self._certificate.levels.term is None

    @property
    def at_rounding_level(self) -> bool:
        return diagnosis.at_rounding_level(self._certificate)

    def shortfall(self) -> str | None:
        """Say what keeps the solve from a finer accuracy, unless it is only float64's rounding."""
        return diagnosis.shortfall(self._certificate)

    def search_curvature(self) -> None:
        """Raise :class:`CurvatureError` if a search finds less curvature than ``mu`` here."""
        diagnosis.search_curvature(self._certificate)

    def check(self) -> None:
        """Raise if the gradient that the certificate rests on is not that of ``lower``."""
        c = self._certificate
        with c.levels.samples.phase("lower"):
            check_solution(c.levels, c.x, c.mu, c.eps)

    # Its hypergradient, with the parameters at those values too.

    def adjoint_accuracy(self, eps: float, loose: bool) -> float:
        """Return the δ that is as accurate as ``eps`` in relative terms, or ``loose``, its root.

        The root is enough for a direction: ε must resolve a decrease of order ‖z‖², δ only z.
        """
        c = self._certificate
        length = max(c.size, c.slope / (c.upper_lipschitz or math.inf))
        relative = eps / length if eps < length else 1.0
        root = _LOOSE_ADJOINT * math.sqrt(relative) * min(1.0, relative / _ENDGAME) ** 0.2
        wanted = max(root, relative) if loose else relative
        return c.slope * min(_COARSEST_ADJOINT, wanted)

    def hypergradient(self, parameters: Hyperparameters, delta: float) -> Hypergradient:
        """Return z, from adjoints with residuals of at most ``delta``."""
        return hypergradient(self._certificate, parameters, delta)

    def error_bound(
        self,
        gradient: Hypergradient,
        parameters: Hyperparameters,
        known: dict[str, float],
        vector: Tensor | None,
    ) -> ErrorBound:
        """Return ω for ``gradient``. The last two arguments come from the bound before."""
        return error_bound(self._certificate, gradient, parameters, known, vector)

    # Solves on some of the samples.

    def batch_sizes(self, wanted: int | None) -> list[int]:
        """Return the sizes that a minibatch can have: the ``wanted`` one, or the best first."""
        return batch_sizes(self._certificate, wanted)

    @property
    def sample_count(self) -> int:
        """The samples of all ranks."""
        return self._certificate.levels.samples.total

    def minibatches(self) -> Minibatches:
        """Return a solver for minibatches, which starts from this solution and leaves it alone."""
        return Minibatches(self._certificate)

    # Where the problem's next solve starts.

    def start_here(self) -> None:
        """Let the next solve go on from this solution, to refine it."""
        self._certificate.levels.x = self._certificate.x

    def start_nearby(self, other: "LowerSolution | None" = None, fraction: float = 0.0) -> None:
        """Start a solve at other parameters here, or this ``fraction`` of the way to ``other``."""
        levels = self._certificate.levels
        start = self._certificate.x.to(levels.samples.dtype)
        if other is not None and self.smooth:  # A blend would lose the zeros.
            start = start.lerp(other._certificate.x.to(start.dtype), fraction)
        levels.x = start

    def rewind(self) -> None:
        """Put the warm starts back as they were before this solve."""
        levels = self._certificate.levels
        levels.x, levels.adjoint, levels.weakest, (chunk_size, paces) = self._certificate.before
        levels.paces = paces if chunk_size == levels.samples.chunk_size else {}
