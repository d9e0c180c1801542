"""Preconditioning on demand: the Hessian is factored or sketched once solves have proved slow.

Solves may waste as many iterations as a direct solve costs, and a single one as many as a sketch
costs. So neither choice can lose much more than the other. Costs are counted and never timed, so
that a run repeats. The lower solver and the adjoint share the result, until it too is slow.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from maid_torch.lower.evaluation.chunk import Chunk
from maid_torch.lower.findings import FLOPS
from maid_torch.lower.start import Preconditioning
from maid_torch.solvers import SolveResult, SolveStatus
from maid_torch.solvers.banded import banded, pattern
from maid_torch.solvers.dense import Factored, dense
from maid_torch.solvers.rows import Operator
from maid_torch.solvers.sketches import low_rank

_FIRST_RANK = 100
_SKETCH_PRODUCTS = 3  # for each unit of a sketch's rank
_MAX_ENTRIES = 2**24  # in all of a rank's preconditioners together
_FIRST_WAIT = 30  # wasted iterations, before the Hessian is looked at
_BRISK = 6  # the iterations that a solve takes with a good preconditioner

Run = Callable[[Tensor | None, Operator | None, int], SolveResult]
"""A solver, given where to go on from (or ``None``), a preconditioner and an iteration limit."""

Solved = tuple[SolveResult, Preconditioning | None]
"""A result, and the preconditioning of its chunk as it is now."""


class _Price(NamedTuple):
    """That of a direct solve, in iterations."""

    build: float
    solve: float


def preconditioned(
    run: Run,
    chunk: Chunk,
    x: Tensor,
    preconditioning: Preconditioning | None,
    floor: float,
    max_iterations: int,
    *,
    moves: bool,
) -> Solved:
    """Run a solver with the energy's own preconditioner, or else with one that it has earned.

    Args:
        run: The solver.
        chunk: The lower level.
        x: Where the Hessian is taken, at first.
        preconditioning: What earlier solves of this chunk returned, if there were any.
        floor: The least curvature that is promised.
        max_iterations: The most iterations in all.
        moves: Whether the solver moves ``x``, as the adjoint's does not.
    """
    if not chunk.preconditions:
        return run(None, None, max_iterations), preconditioning
    if (own := chunk.preconditioner(x)) is not None or chunk.minibatch:
        return run(None, own, max_iterations), preconditioning
    preconditioning, size = (
        preconditioning or Preconditioning(None, _FIRST_RANK, _FIRST_RANK),
        x.shape[1],
    )
    start, done, builds = None, 0, 0
    # Newton's method renews a small factor in most solves, so only what is beyond that is wasted.
    renewal = _dense_price(chunk, size) if is_small(chunk, size) else 0.0
    while True:
        price = _direct_price(chunk, size, preconditioning)
        allowed = price.solve + renewal + max(0.0, price.build - preconditioning.wasted)
        if _room(chunk, size) >= min(size, _FIRST_RANK):
            allowed = min(allowed, preconditioning.wait)
        allowed *= 2 ** (builds // 2)
        result = run(start, preconditioning.sketch, math.ceil(min(allowed, max_iterations - done)))
        done += result.iterations
        preconditioning = preconditioning._replace(
            wasted=preconditioning.wasted + max(0.0, result.iterations - price.solve - renewal)
        )
        slow = result.status is SolveStatus.ITERATION_LIMIT
        if not slow or result.suspect is not None or done >= max_iterations:
            return replace(result, iterations=done), preconditioning
        if moves and chunk.at_floor(result.x):
            return replace(result, iterations=done, status=SolveStatus.STALLED), preconditioning
        start = result.x if result.latest is None else result.latest
        x = start if moves else x
        preconditioning, built = _improved(preconditioning, chunk, x, floor, again=builds > 0)
        builds += built


def is_small(chunk: Chunk, size: int) -> bool:
    """Whether forming and factoring the whole Hessian costs no more than a short solve does."""
    fits = size <= chunk.evaluator.statement.max_iterations  # Each column is one product.
    return fits and _dense_price(chunk, size) <= _FIRST_WAIT


def has_small_factor(chunk: Chunk, x: Tensor, preconditioning: Preconditioning | None) -> bool:
    """Whether slow solves have earned a factor of the whole Hessian, which is cheap to renew."""
    if not (preconditioning and isinstance(preconditioning.sketch, Factored)):
        return False
    convex = chunk.evaluator.statement.convex
    return convex and preconditioning.stride == 1 and is_small(chunk, x.shape[1])


def _dense_price(chunk: Chunk, size: int) -> float:
    return _direct_price(chunk, size, Preconditioning(None, 0, 0, reach=size)).build


def _room(chunk: Chunk, size: int) -> int:
    """Return how many vectors like x a preconditioner may hold."""
    return _MAX_ENTRIES // (chunk.evaluator.samples.count * size)


def _direct_price(chunk: Chunk, size: int, preconditioning: Preconditioning) -> _Price:
    """Weigh a factorisation against the products that the probe has measured."""
    if (reach := preconditioning.reach) is None:
        return _Price(_FIRST_WAIT, _BRISK)
    findings, width = chunk.evaluator.findings, size // preconditioning.stride
    products = _BRISK + width * findings.share(chunk.count)
    if _is_banded(size, reach):
        width, products = reach + 1, 2 * reach + 2
    if width > _room(chunk, size):
        return _Price(math.inf, math.inf)
    numbers = size * width / findings.iteration(chunk.count)
    return _Price(products + numbers * width / FLOPS, _BRISK * (1 + numbers))


def _is_banded(size: int, reach: int) -> bool:
    return 4 * reach < size


def _improved(
    preconditioning: Preconditioning, chunk: Chunk, x: Tensor, floor: float, again: bool
) -> tuple[Preconditioning, bool]:
    """Buy what has been earned, for the Hessian at ``x``, and say whether anything was built."""
    x = x.to(chunk.evaluator.findings.widest)
    products, size = chunk.hessian_in_blocks(x), x.shape[1]

    def product(v: Tensor) -> Tensor:
        return products(v[None])[0]

    if (reach := preconditioning.reach) is None:
        reach, stride = pattern(product, x)
        preconditioning = preconditioning._replace(reach=reach, stride=stride)
        if preconditioning.wasted < _direct_price(chunk, size, preconditioning).build:
            return preconditioning, False
    price = _direct_price(chunk, size, preconditioning)
    rank = min(
        _room(chunk, size), 2 * preconditioning.rank if again else preconditioning.rank
    )  # One was too small.
    if price.build <= max(preconditioning.wasted, _SKETCH_PRODUCTS * rank):
        if not _is_banded(size, reach):
            whole = dense(products, x, preconditioning.stride)
            return preconditioning._replace(
                sketch=whole or preconditioning.sketch, wasted=0.0
            ), True
        if direct := banded(product, x, reach):
            return preconditioning._replace(sketch=direct, wasted=0.0), True
        return preconditioning._replace(reach=size), False
    sketch = None
    if _FIRST_RANK <= rank < size:
        sketch = low_rank(products, x, rank, floor, preconditioning.sketch)
    if sketch is None:  # It was no help, so wait longer before the next attempt.
        return preconditioning._replace(
            wait=max(2 * preconditioning.wait, _SKETCH_PRODUCTS * rank)
        ), True
    return preconditioning._replace(sketch=sketch, rank=rank, wait=rank), True
