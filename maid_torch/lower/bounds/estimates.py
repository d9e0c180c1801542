"""Estimates of ``mu`` and ``upper_lipschitz`` at a solution, where the user gave none.

They hold near that solution, and not everywhere, so an interval that rests on one is not proved.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from maid_torch.lower.energy import sample_norms
from maid_torch.lower.evaluation.chunk import Chunk, CurvatureError, upper_chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solving.linear import solve_hessian
from maid_torch.lower.start import LeastCurvature, Preconditioning, WarmStart
from maid_torch.solvers.rows import dot, every_row, norm

MARGIN = 4  # between an estimate and the constant that is used
_STEADY = 1.2
POWER_ITERATIONS = 4  # from a random vector
MAX_ESTIMATES = 12  # of the least curvature, before one that still moves is taken as it is
_MAX_PRODUCTS = 1000
_FLAT = 100  # A curvature within this many roundings of a typical one is none.


def least_curvature(evaluator: Evaluator, start: WarmStart) -> tuple[float, WarmStart]:
    """Return the least curvature of the lower level at ``start.x``, and a start that holds it."""
    statement, samples, last = evaluator.statement, evaluator.samples, start.curvature

    def sweep() -> tuple[float, WarmStart]:
        begun, least, directions = start.chunked(evaluator.chunk_size), math.inf, None
        known = dict(begun.preconditioning) if statement.smooth else {}  # An active set's misfits.
        for span in evaluator.spans():
            guess = last and LeastCurvature(last.value, samples.take(last.direction, span))
            chunk, x = Chunk(statement.lower, evaluator, span), evaluator.wide(start.x, span)
            found, known[span.start] = _inverse_iteration(chunk, x, known.get(span.start), guess)
            least, directions = min(least, found[0]), samples.put(directions, span, found[1])
        assert directions is not None
        begun = replace(begun, preconditioning=known) if statement.smooth else begun
        return least, replace(begun, curvature=LeastCurvature(least, directions))

    return evaluator.within_memory(sweep)


def _inverse_iteration(
    chunk: Chunk, x: Tensor, known: Preconditioning | None, last: LeastCurvature | None
) -> tuple[LeastCurvature, Preconditioning | None]:
    noise, product, rows = _noise(x), chunk.hessian(x), every_row(x)
    # Noise joins the last direction, in case another is the least curved by now.
    v, seen = (last.direction + noise, last.value) if last else (noise, math.inf)
    # A direction with far less than its usual share, 1/√n, must not be missed.
    tolerance = 0.03 / math.sqrt(x.shape[1])
    for iteration in range(MAX_ESTIMATES):
        result, known = solve_hessian(chunk, x, known, v, None, 0.0, tolerance, _MAX_PRODUCTS)
        v = (result.x / norm(result.x)).where(norm(result.x) > 0, v)
        before, seen = seen, dot(v, product(v, rows)).min().item()
        if iteration and before < _STEADY * seen:
            break
    if last is None or not seen > last.value / MARGIN:
        typical = dot(noise, product(noise, rows)).min().item()
        if seen <= _FLAT * torch.finfo(x.dtype).eps * typical:
            raise CurvatureError(seen, 0.0)
    return LeastCurvature(seen, v), known


def upper_curvature(evaluator: Evaluator, x: Tensor) -> float:
    """Return the largest curvature of the upper loss at ``x``, by the power method on gradients."""

    def on(span: slice) -> float:
        chunk, point = upper_chunk(evaluator, span), evaluator.wide(x, span)
        size = norm(point)
        length = torch.finfo(point.dtype).eps ** (1 / 3) * size.where(size > 0, 1.0)
        gradient, v = chunk.values_and_gradient(point)[1], _noise(point)
        for _ in range(POWER_ITERATIONS):
            image = (chunk.values_and_gradient(point + length * v)[1] - gradient) / length
            image = image.nan_to_num(0.0, 0.0, 0.0)
            v = (image / norm(image)).where(norm(image) > 0, v)
        return sample_norms(image).max().item()

    return evaluator.within_memory(lambda: max(map(on, evaluator.spans())))


def _noise(like: Tensor) -> Tensor:
    """Return the same random direction for every sample, however they are chunked or shared."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(like.shape[1], generator=generator, dtype=like.dtype, device="cpu")
    return (noise / noise.norm()).to(like.device).repeat(len(like), 1)
