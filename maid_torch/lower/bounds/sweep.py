"""A pass of the solver over this rank's chunks, and what it shows of each sample."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maid_torch.lower.bounds.estimates import estimator
from maid_torch.lower.composite import Composite, composite
from maid_torch.lower.energy import sample_norms
from maid_torch.lower.evaluation.chunk import Chunk, upper_chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import Measures, WarmStart
from maid_torch.lower.solve import minimise
from maid_torch.solvers import SolveResult, SolveStatus
from maid_torch.solvers.rows import Array, dot, norm, read

Aim = float | Tensor | None
"""An accuracy for all samples, one for each, or ``None`` to leave x as it is."""


class Correction(NamedTuple):
    """What the correction d from each x̃ to a far better point shows, as float64 on the CPU."""

    lengths: Tensor  # ‖d‖
    residuals: Tensor  # at its end
    changes: Tensor  # of g over it
    linear: Tensor  # ⟨∇g, d⟩
    scattered: Tensor  # the size that this product would have with random signs


class Sweep(NamedTuple):
    after: WarmStart  # Its x is the solution.
    measures: Measures
    limited: bool  # whether a solver ran out of iterations
    correction: Correction | None = None  # where `mu` was left out


def with_mu(evaluator: Evaluator, start: WarmStart, mu: float, eps: Aim) -> Sweep:
    """Solve to ``eps``, or for ``None`` only measure ``start``. A NaN for ``mu`` solves nothing."""
    samples, begun = evaluator.samples, start.chunked(evaluator.chunk_size)
    preconditioning, solution, columns, limited = dict(begun.preconditioning), None, [], False
    for span in evaluator.spans():
        chunk, x = composite(evaluator, span), samples.take(start.x, span)
        if math.isnan(mu):
            unknown = torch.full_like(x, math.nan)
            result = SolveResult(x, sample_norms(unknown), SolveStatus.NON_FINITE, 0, None, unknown)
        elif eps is None:
            result = chunk.measure(x)
        else:
            own = eps[span] if isinstance(eps, Tensor) else eps
            result, preconditioning[span.start] = minimise(
                chunk, x, preconditioning.get(span.start), mu, own
            )
        columns.append(_measured(chunk, upper_chunk(evaluator, span), result))
        solution = samples.put(solution, span, result.x)
        limited |= result.status is SolveStatus.ITERATION_LIMIT
    assert solution is not None
    after = replace(begun, x=solution, preconditioning=preconditioning)
    return Sweep(after, Measures(*torch.from_numpy(np.hstack(columns))), limited)


def without_mu(evaluator: Evaluator, start: WarmStart, eps: Aim) -> Sweep:
    """The same with estimated errors."""
    samples, begun = evaluator.samples, start.chunked(evaluator.chunk_size)
    preconditioning, solution, better, columns = dict(begun.preconditioning), None, None, []
    curvature, least, limited = start.curvature, math.inf, False
    for span in evaluator.spans():
        chunk, x = composite(evaluator, span), samples.take(start.x, span)
        guess = None if start.better is None else samples.take(start.better, span)
        own = eps[span] if isinstance(eps, Tensor) else eps
        found = estimator.corrected(
            chunk, x, preconditioning.get(span.start), curvature, guess, own
        )
        columns.append(_measured(chunk, upper_chunk(evaluator, span), found.result, found.better))
        solution = samples.put(solution, span, found.result.x)
        better = samples.put(better, span, found.better.x)
        preconditioning[span.start], least = found.preconditioning, min(least, found.curvature)
        limited |= SolveStatus.ITERATION_LIMIT in (found.result.status, found.better.status)
    assert solution is not None
    after = replace(
        begun, x=solution, better=better, curvature=least, preconditioning=preconditioning
    )
    rows, count = torch.from_numpy(np.hstack(columns)), len(Measures._fields)
    return Sweep(after, Measures(*rows[:count]), limited, Correction(*rows[count:]))


def _measured(
    lower: Composite, upper: Chunk, result: SolveResult, better: SolveResult | None = None
) -> Array:
    """Return the rows of :class:`Measures`, and with ``better`` those of :class:`Correction`."""
    assert result.gradient is not None
    point = lower.cast(result.x if result.point is None else result.point, result.gradient.dtype)
    losses, gradients = upper.values_and_gradient(point)
    gradients, r, x = (v if v.is_mps else v.double() for v in (gradients, result.gradient, point))
    size = norm(x)
    offset = norm(x - result.x)
    residuals = norm(r)
    if result.point is not None:  # Its bound allows for rounding.
        residuals = result.residual.to(residuals)[:, None]
    columns = [losses[:, None], norm(gradients), residuals, dot(gradients, r), size, offset]
    if better is not None:
        assert better.gradient is not None
        end = lower.cast(better.x if better.point is None else better.point, point.dtype)
        move, change = end - x, upper.values(end) - losses
        columns += [norm(move), norm(better.gradient), change[:, None]]
        columns += [dot(gradients, move), norm(gradients * move)]
    return read(*columns)
