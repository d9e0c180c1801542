"""Preconditioning on demand: the Hessian is factored or sketched once solves have proved slow.

Solves may waste as many iterations as a direct solve costs, and a single one as many as a sketch
costs. So neither choice can lose much more than the other. Costs are counted and never timed, so
that a run repeats. The lower solver and the adjoint share the result, until it too is slow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from maid_torch.lower.composite.base import Composite, Solved
from maid_torch.lower.solution import Preconditioning
from maid_torch.lower.spec import FLOPS
from maid_torch.solvers import SolveResult, SolveStatus
from maid_torch.solvers.banded import banded, pattern
from maid_torch.solvers.dense import Factored, dense
from maid_torch.solvers.rows import Operator
from maid_torch.solvers.sketches import low_rank

Run = Callable[[Tensor | None, Operator | None, int], SolveResult]
"""A solver, given where to go on from (or ``None``), a preconditioner and an iteration limit."""


class _Price(NamedTuple):
    """The cost of a direct solve, in iterations."""

    build: float
    solve: float


@dataclass(frozen=True)
class OnDemand:
    """When to build which preconditioner. This is the rule for renting or buying skis.

    Attributes:
        first_rank: That of the first Nyström sketch, and the iterations of a solve that needs one.
        sketch_products: The Hessian-vector products that a sketch costs, for each unit of its rank.
        max_entries: The numbers that all of a rank's preconditioners may hold together.
        first_wait: The wasted iterations before the Hessian's sparsity pattern is looked at.
        good_iterations: Those that a solve takes with a good preconditioner. More are wasted.
    """

    first_rank: int = 100
    sketch_products: int = 3
    max_entries: int = 2**24
    first_wait: int = 30
    good_iterations: int = 6

    def solve(
        self,
        run: Run,
        lower: Composite,
        x: Tensor,
        preconditioning: Preconditioning | None,
        floor: float,
        max_iterations: int,
        *,
        moves: bool,
    ) -> Solved:
        """Run a solver with the energy's own preconditioner, or with one built on demand.

        Args:
            run: The solver.
            lower: The lower level.
            x: Where the Hessian is taken, at first.
            preconditioning: What earlier solves of this chunk returned, if there were any.
            floor: The least curvature that is promised.
            max_iterations: The most iterations in all.
            moves: Whether the solver moves ``x``, as the adjoint's does not.
        """
        if not lower.operator_is_hessian:
            return run(None, None, max_iterations), preconditioning
        if (own := lower.preconditioner(x)) is not None or lower.minibatch:
            return run(None, own, max_iterations), preconditioning
        preconditioning = preconditioning or Preconditioning(None, self.first_rank, self.first_rank)
        size = x.shape[1]
        start, done, builds, residual = None, 0, 0, None
        while True:
            price = self._direct_price(lower, size, preconditioning)
            allowed = price.solve + max(0.0, price.build - preconditioning.wasted)
            if self._room(lower, size) >= min(size, self.first_rank):
                allowed = min(allowed, preconditioning.wait)
            allowed *= 2 ** (builds // 2)  # Else a solve that no preconditioner helps builds many.
            result = run(
                start, preconditioning.sketch, math.ceil(min(allowed, max_iterations - done))
            )
            done += result.iterations
            preconditioning = preconditioning._replace(
                wasted=preconditioning.wasted + max(0.0, result.iterations - price.solve)
            )
            slow = result.status is SolveStatus.ITERATION_LIMIT
            if not slow or result.suspect is not None or done >= max_iterations:
                return replace(result, iterations=done), preconditioning
            if moves and lower.at_floor(result.x):
                return replace(result, iterations=done, status=SolveStatus.STALLED), preconditioning
            if moves and residual is not None and result.residual.max() > residual / 2:
                lower.check_smooth(result.x)  # No preconditioner would help at a kink.
            residual = result.residual.max()
            start = result.x if result.latest is None else result.latest
            x = start if moves else x
            preconditioning, built = self._improved(
                preconditioning, lower, x, floor, again=builds > 0
            )
            builds += built

    def is_small(self, lower: Composite, size: int) -> bool:
        """Whether forming and factoring the whole Hessian costs no more than a short solve does."""
        fits = size <= lower.evaluator.spec.max_iterations  # Each column is one product.
        dense = Preconditioning(None, 0, 0, bandwidth=size)
        return fits and self._direct_price(lower, size, dense).build <= self.first_wait

    def has_small_factor(
        self, lower: Composite, x: Tensor, preconditioning: Preconditioning | None
    ) -> bool:
        """Whether slow solves have led to a dense factor that is cheap to renew."""
        if not (preconditioning and isinstance(preconditioning.sketch, Factored)):
            return False
        convex = lower.evaluator.spec.convex
        return convex and preconditioning.stride == 1 and self.is_small(lower, x.shape[1])

    def _room(self, lower: Composite, size: int) -> int:
        """Return how many vectors like x a preconditioner may hold."""
        return self.max_entries // (lower.evaluator.samples.count * size)

    def _direct_price(
        self, lower: Composite, size: int, preconditioning: Preconditioning
    ) -> _Price:
        """Weigh a factorisation against the products that the probe has measured."""
        if (bandwidth := preconditioning.bandwidth) is None:
            return _Price(self.first_wait, self.good_iterations)
        capabilities, width = lower.evaluator.capabilities, size // preconditioning.stride
        products = self.good_iterations + width * capabilities.share(lower.count)
        if _is_banded(size, bandwidth):
            width, products = bandwidth + 1, 2 * bandwidth + 2
        if width > self._room(lower, size):
            return _Price(math.inf, math.inf)
        numbers = size * width / capabilities.iteration(lower.count)
        return _Price(products + numbers * width / FLOPS, self.good_iterations * (1 + numbers))

    def _improved(
        self,
        preconditioning: Preconditioning,
        lower: Composite,
        x: Tensor,
        floor: float,
        again: bool,
    ) -> tuple[Preconditioning, bool]:
        """Build the best preconditioner at ``x`` that costs no more than the solves have wasted.

        Return whether any work went into one. ``again`` says that the last was too weak.
        """
        x = x.to(lower.evaluator.capabilities.widest)
        products, size = lower.operator_in_blocks(x), x.shape[1]

        def product(v: Tensor) -> Tensor:
            return products(v[None])[0]

        if (bandwidth := preconditioning.bandwidth) is None:
            bandwidth, stride = pattern(product, x)
            preconditioning = preconditioning._replace(bandwidth=bandwidth, stride=stride)
            if preconditioning.wasted < self._direct_price(lower, size, preconditioning).build:
                return preconditioning, False
        price = self._direct_price(lower, size, preconditioning)
        rank = min(
            self._room(lower, size), 2 * preconditioning.rank if again else preconditioning.rank
        )
        if price.build <= max(preconditioning.wasted, self.sketch_products * rank):
            if not _is_banded(size, bandwidth):
                whole = dense(products, x, preconditioning.stride)
                return preconditioning._replace(
                    sketch=whole or preconditioning.sketch, wasted=0.0
                ), True
            if direct := banded(product, x, bandwidth):
                return preconditioning._replace(sketch=direct, wasted=0.0), True
            return preconditioning._replace(bandwidth=size), False
        sketch = None
        if self.first_rank <= rank < size:
            sketch = low_rank(products, x, rank, floor, preconditioning.sketch)
        if sketch is None:  # It was no help, so wait longer before the next attempt.
            return preconditioning._replace(
                wait=max(2 * preconditioning.wait, self.sketch_products * rank)
            ), True
        return preconditioning._replace(sketch=sketch, rank=rank, wait=rank), True


def _is_banded(size: int, bandwidth: int) -> bool:
    return 4 * bandwidth < size


on_demand = OnDemand()
