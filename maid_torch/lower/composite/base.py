"""What every kind of composite can do, and the tests of its curvature and its smoothness."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from maid_torch.lower.composite.faults import CurvatureError
from maid_torch.lower.energy import Energy, sample_norms
from maid_torch.lower.evaluation.chunk import Chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import Preconditioning
from maid_torch.lower.spec import ProblemSpec
from maid_torch.lower.variables.terms import Terms
from maid_torch.solvers import SolveResult, SolveStatus
from maid_torch.solvers.dense import in_blocks
from maid_torch.solvers.kinks import has_kink
from maid_torch.solvers.rows import (
    Array,
    Operator,
    RowMap,
    Tolerance,
    every_row,
    fixed_noise,
    norm,
    ratio,
)
from maid_torch.solvers.stopping import CLEARLY_BELOW, FLAT

Solved = tuple[SolveResult, Preconditioning | None]
"""A result, and the preconditioning of its chunk as it is now."""


class Composite(Chunk, ABC):
    """The whole energy s(x) + φ(x) on one chunk. The methods that it inherits are those of s.

    A kind must say which terms it :meth:`suits`, and how to :meth:`descend`. The other methods
    are written for φ = 0, and a kind overrides those that its term changes.

    Attributes:
        loss_has_kinks: Whether the exact loss can have kinks as a function of θ.
        fixed_iterations: Whether minibatches can take the solvers that have fixed counts.
        dense_newton: Whether a layer can take Newton steps with the whole Hessian of s.
        derivatives: How many times a layer's result can be differentiated.
        operator_is_hessian: Whether the adjoint's operator is the Hessian on some of the entries.
            Then ``mu`` bounds its eigenvalues, and it can be preconditioned.
        rests_on_prox: Whether the proof uses the terms' proximal map, which is then tested.
        has_multipliers: Whether a row holds multipliers as well. The kind then solves its own
            :meth:`adjoint`, the paper's ω does not apply, and a layer is solved in full.
    """

    loss_has_kinks: ClassVar[bool] = True
    fixed_iterations: ClassVar[bool] = False
    dense_newton: ClassVar[bool] = False
    derivatives: ClassVar[int] = 1
    operator_is_hessian: ClassVar[bool] = True
    rests_on_prox: ClassVar[bool] = False
    has_multipliers: ClassVar[bool] = False

    # For the whole problem.

    @classmethod
    @abstractmethod
    def suits(cls, terms: Terms, solver: str) -> bool:
        """Whether this kind takes these terms, given the user's choice of ``solver``."""

    @classmethod
    def checked(cls, terms: Terms) -> Terms:
        """Return the terms ready for use, or raise if they do not fit x."""
        return terms

    @classmethod
    def term_values(cls, evaluator: Evaluator) -> dict[str, Callable[[], Tensor]]:
        """Return functions that show how the terms depend on θ, by the name of the user's option.

        Each gives a row for each sample. They are tested as the user's other functions are.
        """
        return {}

    @classmethod
    def stated(cls, spec: ProblemSpec) -> ProblemSpec:
        """Return the problem with no more promised than this kind can prove, or refuse it."""
        return spec

    @classmethod
    def energies(cls, terms: Terms) -> list[Energy]:
        """Return energies that show how the terms use the samples, to be tried like ``lower``."""
        return []

    @classmethod
    def uses_fista(cls, convex: bool) -> bool:
        """Whether a solve may run FISTA, the one solver that takes ``lower_lipschitz``."""
        return False

    # Solving.

    def precisions(self, dtype: torch.dtype) -> list[torch.dtype]:
        """Return the types that a solve from an x of this type goes through."""
        return self.evaluator.precisions(dtype)

    @abstractmethod
    def descend(
        self, x: Tensor, preconditioning: Preconditioning | None, mu: float, tolerance: Tolerance
    ) -> Solved:
        """Go on from ``x``, in its type, until the residual is within ``tolerance``."""

    def fallback(self, x: Tensor, mu: float, tolerance: Tolerance) -> SolveResult | None:
        """Go on with a slower and surer solver after a stall, if there is one that may help."""
        return None

    def feasible(self, x: Tensor) -> Tensor:
        """Return the nearest point at which φ is finite."""
        return x

    def cast(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Return ``x`` in a wider type. An entry on a bound stays on it, however that rounds."""
        return x.to(dtype)

    def starting_at(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Return where a solve in this type begins, if its warm start is ``x``."""
        return self.cast(self.feasible(x), dtype)

    def rounding_on_return(self, dtype: torch.dtype) -> float:
        """Return the relative error that :meth:`returned` adds, for a warm start of this type."""
        return 0.0

    def returned(self, result: SolveResult, x: Tensor, spare: Tensor) -> SolveResult:
        """Return a wider solve's ``result`` with an x of the type of its start ``x``, if it can.

        That saves memory, and time in the next solve. It may add ``spare`` to each row's error.
        """
        return result if result.iterations else replace(result, x=x)

    # The residual.

    def residual(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return the shortest subgradient of the whole energy, given the gradient of s."""
        return gradient

    def measure(self, x: Tensor) -> SolveResult:
        """Find the residual of ``x`` in the widest type, without solving."""
        wide = self.cast(x := self.feasible(x), self.evaluator.precisions(x.dtype)[-1])
        residual = self.residual(wide, self.gradient(wide))
        return SolveResult(x, sample_norms(residual), SolveStatus.CONVERGED, 0, gradient=residual)

    # The adjoint. With A its operator and q = A⁻¹ restricted(∇g), the hypergradient is the
    # derivative in θ of g + direct(∇g) − mixed(q).

    def operator(self, x: Tensor) -> RowMap:
        """Return multiplication by the adjoint's operator, which is symmetric."""
        return self.hessian(x)

    def adjoint(
        self, x: Tensor, rhs: Tensor, guess: Tensor | None, tolerance: float, max_iterations: int
    ) -> SolveResult:
        """Solve for q, if the kind has multipliers and so no :meth:`operator`."""
        raise NotImplementedError

    def restricted(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the part of ``v`` along which the energy is smooth at ``x``."""
        return v

    def confined(self, x: Tensor, preconditioner: Operator | None) -> Operator | None:
        """Return a preconditioner whose results stay in that part."""
        return preconditioner

    def mixed(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the scalar whose gradient in θ is the whole energy's mixed product with ``v``."""
        return self.slope(x, v)

    def direct(self, x: Tensor, rhs: Tensor) -> Tensor | float:
        """Return what θ does to ``⟨rhs, x⟩`` without an adjoint, as by moving a bound."""
        return 0.0

    def multiplier(self, x: Tensor, rhs: Tensor, adjoint: Tensor) -> Tensor:
        """Return what multiplies the residual of :meth:`recorded`, given the solve with ``rhs``."""
        return adjoint

    def operator_in_blocks(self, x: Tensor) -> Operator:
        """Return multiplication of many vectors, ``(K, B, n)``. A block counts as what it costs."""
        operator, rows, capabilities = self.operator(x), every_row(x), self.evaluator.capabilities
        share = capabilities.share(len(x))
        operator(x, rows)  # Its graph must be built outside `vmap`.
        return in_blocks(
            lambda v: operator(v, rows),
            1 if share == 1 else capabilities.block // len(x),
            lambda count: self.evaluator.charge(len(x) * int(share * count)),
        )

    # Why a solve or a run may have ended.

    def freeing(self, x: Tensor) -> float:
        """Return the factor on a norm below which it lets an entry leave zero: 1 if it has."""
        return 1.0

    def at_floor(self, x: Tensor, margin: float = 4) -> bool:
        """Whether the gradient is within ``margin`` times what rounding ``x`` does to it."""
        signs = 1 - 2 * (torch.arange(x.shape[1], device=x.device) % 3 == 0).to(x.dtype)
        gradient = self.gradient(x)
        noise = self.gradient(x + torch.finfo(x.dtype).eps * signs * x) - gradient
        size = sample_norms(self.residual(x, gradient))
        return bool(size.max() <= margin * sample_norms(noise).max())

    def watched_gradient(self, first_look: int = 512) -> RowMap:
        """Return the gradient for a patient solver. It looks for a kink ever more rarely."""
        calls, due = 0, first_look

        def gradient(x: Tensor, rows: Array) -> Tensor:
            nonlocal calls, due
            if (calls := calls + 1) == due and not self.evaluator.uncertified:
                self.check_smooth(self.feasible(x))
                due *= 4
            return self.gradient(x, rows)

        return gradient

    def check_smooth(self, x: Tensor) -> None:
        """Raise if a kink of s has stopped a solver at ``x``. Like a probe, this counts no work."""
        if self.is_recorded:
            return
        x, evaluator = x.to(self.evaluator.capabilities.widest), self.evaluator
        with evaluator.free():
            residual = self.residual(x, self.gradient(x))
            direction = ratio(residual, norm(residual))
            stiffness = norm(self.hessian(x)(direction, every_row(x))).nan_to_num(0.0)
            if has_kink(self.gradient, x, residual, stiffness):
                raise ValueError(
                    "`lower` is not smooth: its gradient jumps at a kink, where the solver is "
                    "stuck. Give a norm, a hinge or a constraint as a term in `nonsmooth`, such as "
                    "`L1`, or as `Composed(term, map)` if it is of an affine map of x. In a "
                    "network, use a smooth activation such as softplus, or "
                    "`argmin(..., iterations=n)`."
                )

    def check_curvature(self, x: Tensor, suspect: Tensor | None, mu: float) -> None:
        """Raise if the Hessian confirms a solver's suspicion of curvature below ``mu``."""
        if suspect is None or not self.evaluator.spec.convex:
            return
        x, direction = (v.to(self.evaluator.capabilities.widest) for v in (x, suspect))
        for fraction in (0.0, 0.25, 0.5, 0.75, 1.0) if mu else (0.0,):
            curvatures = self._curvatures(x + fraction * direction, direction)
            lowest, row = curvatures.nan_to_num(mu).min(0)
            if lowest < CLEARLY_BELOW * mu and (mu or self.bends_down(x, direction)):
                raise CurvatureError(lowest.item(), mu, self.sample(int(row)))

    def bends_down(self, x: Tensor, direction: Tensor) -> bool:
        """Whether some row's curvature along ``direction`` is negative beyond rounding."""
        typical = self._curvatures(x, fixed_noise(x)).abs()
        return bool(
            (self._curvatures(x, direction) < -FLAT * torch.finfo(x.dtype).eps * typical).any()
        )

    def _curvatures(self, x: Tensor, direction: Tensor) -> Tensor:
        image = self.hessian(x)(direction, every_row(x))
        return torch.linalg.vecdot(direction, image).cpu() / sample_norms(direction).square()
