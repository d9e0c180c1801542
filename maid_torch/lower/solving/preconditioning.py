"""Preconditioning on demand: a sketch of the Hessian is built once a solve has proved slow.

A solve may run for about as many iterations as a sketch costs products, so neither can waste much
more than the other. The lower solver and the adjoint share the sketch, until it too is slow.
"""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from maid_torch.lower.evaluation.chunk import Chunk
from maid_torch.lower.start import Preconditioning
from maid_torch.solvers import SolveResult, SolveStatus
from maid_torch.solvers.rows import Operator, every_row
from maid_torch.solvers.sketches import dense, low_rank

_FIRST_RANK = 100
_DENSE_RANKS = 3  # A sketch of some rank costs as many products as a Hessian this much larger.
_MAX_ENTRIES = 2**24  # in all of a rank's sketches together
_LEAST_FIRST_WAIT = 30
# Where a dense sketch is cheap to apply, what each solve takes beyond a brisk one adds up.
_CHEAP_ENTRIES, _BRISK = 2**17, 6

Run = Callable[[Tensor | None, Operator | None, int], SolveResult]
"""A solver, given where to go on from (or ``None``), a preconditioner and an iteration limit."""

Solved = tuple[SolveResult, Preconditioning | None]
"""A result, and what is known by now about preconditioning its chunk."""


def preconditioned(
    run: Run,
    chunk: Chunk,
    x: Tensor,
    known: Preconditioning | None,
    mu: float,
    max_iterations: int,
    *,
    moves: bool,
) -> Solved:
    """Run a solver with the energy's own preconditioner, or else with sketches as it needs them.

    Args:
        run: The solver.
        chunk: The lower level.
        x: Where the Hessian is taken, at first.
        known: What earlier solves of this chunk returned, if there were any.
        mu: The strong convexity constant.
        max_iterations: The most iterations in all.
        moves: Whether the solver moves ``x``, as the adjoint's does not.
    """
    samples, size = chunk.evaluator.samples, x.shape[1]
    most = _MAX_ENTRIES // (samples.count * size)
    own = chunk.preconditioner(x)
    if own is not None or chunk.minibatch or most < min(size, _FIRST_RANK):
        return run(None, own, max_iterations), known

    first_wait = max(_LEAST_FIRST_WAIT, min(size, _FIRST_RANK))
    known = known or Preconditioning(None, _FIRST_RANK, first_wait)
    adds_up = size > _LEAST_FIRST_WAIT and samples.total * size**2 <= _CHEAP_ENTRIES
    start, done, builds = None, 0, 0
    while True:
        result = run(start, known.sketch, min(known.wait << builds // 2, max_iterations - done))
        done += result.iterations
        slow = result.status is SolveStatus.ITERATION_LIMIT
        if not slow or result.suspect is not None or done >= max_iterations:
            if known.sketch is None and adds_up and done > _BRISK:
                known = known._replace(wait=max(_BRISK, known.wait + _BRISK - done))
            return replace(result, iterations=done), known
        if moves and chunk.at_floor(result.x):
            return replace(result, iterations=done, status=SolveStatus.STALLED), known
        start = result.x if result.latest is None else result.latest
        x = start if moves else x
        rank = min(most, 2 * known.rank if builds else known.rank)  # A fresh sketch was too small.
        known = _improved(known, chunk, x, mu, rank, size <= most)
        builds += 1


def _improved(
    known: Preconditioning, chunk: Chunk, x: Tensor, mu: float, rank: int, fits: bool
) -> Preconditioning:
    """Sketch the Hessian at ``x``. If that is no help, wait longer before the next attempt."""
    x = x.to(chunk.evaluator.findings.widest)
    hessian, rows, size = chunk.hessian(x), every_row(x), x.shape[1]

    def product(v: Tensor) -> Tensor:
        return hessian(v, rows)

    if fits and size <= _DENSE_RANKS * rank:
        sketch, wait = dense(product, x), max(_BRISK, size // 2)
    else:
        sketch, wait = low_rank(product, x, rank, mu, known.sketch), rank
    if sketch is None:
        return Preconditioning(known.sketch, rank, max(2 * known.wait, _DENSE_RANKS * wait))
    return Preconditioning(sketch, rank, wait)
