"""Estimates of ``mu`` and ``upper_lipschitz`` at a solution, where the user gave none.

They hold near that solution, and not everywhere, so an interval that rests on one is not proved.
"""

import math

import torch
from torch import Tensor

from maid_torch.lower.chunk import Chunk, CurvatureError
from maid_torch.lower.energy import sample_norms
from maid_torch.lower.levels import Levels, Weakest
from maid_torch.lower.linear import solve_hessian
from maid_torch.solvers.rows import dot, every_row, norm

MARGIN = 4  # between an estimate and the constant that is used
_FRESH = 0.3  # Noise of this norm joins the last direction, in case another is the weakest by now.
_STEADY = 1.2
_INVERSE_ITERATIONS, _POWER_ITERATIONS = 12, 4
_MAX_PRODUCTS = 1000
_FLAT = 100  # A curvature within this many roundings of a typical one is none.


def weakest(levels: Levels, x: Tensor) -> Weakest:
    """Return the least curvature of the lower level at ``x``, by inverse iteration."""
    samples, last = levels.samples, levels.weakest
    least, directions = math.inf, None
    for span in samples.spans():
        point = samples.take(x, span).to(samples.widest)
        noise = _noise(point)
        v = noise if last is None else samples.take(last.direction, span) + _FRESH * noise
        chunk, seen = Chunk(levels.lower, samples, span), last.curvature if last else math.inf
        paces = levels.paces if levels.term is None else {}  # A face's sketch would not fit.
        product, rows = chunk.hessian(point), every_row(point)
        for iteration in range(_INVERSE_ITERATIONS):
            # A direction with far less than its usual share, 1/√n, must not be missed.
            tolerance = 0.03 / math.sqrt(point.shape[1])
            u = solve_hessian(chunk, paces, point, v, None, 0.0, tolerance, _MAX_PRODUCTS).x
            v = (u / norm(u)).where(norm(u) > 0, v)
            before, seen = seen, dot(v, product(v, rows)).min().item()
            if iteration and before < _STEADY * seen:
                break
        if last is None or not seen > last.curvature / MARGIN:
            typical = dot(noise, product(noise, rows)).min().item()
            if seen <= _FLAT * torch.finfo(point.dtype).eps * typical:
                raise CurvatureError(seen, 0.0)
        least, directions = min(least, seen), samples.put(directions, span, v)
    assert directions is not None
    return Weakest(least, directions)


def upper_curvature(levels: Levels, x: Tensor) -> float:
    """Return the largest curvature of the upper loss at ``x``, by the power method on gradients."""
    samples, largest = levels.samples, 0.0
    for span in samples.spans():
        chunk, point = Chunk(levels.upper, samples, span), samples.take(x, span).to(samples.widest)
        size = norm(point)
        length = torch.finfo(point.dtype).eps ** (1 / 3) * size.where(size > 0, 1.0)
        gradient, v = chunk.values_and_gradient(point)[1], _noise(point)
        for _ in range(_POWER_ITERATIONS):
            image = (chunk.values_and_gradient(point + length * v)[1] - gradient) / length
            image = image.nan_to_num(0.0, 0.0, 0.0)
            v = (image / norm(image)).where(norm(image) > 0, v)
        largest = max(largest, sample_norms(image).max().item())
    return largest


def _noise(like: Tensor) -> Tensor:
    """Return the same random direction for every sample, however they are chunked or shared."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(like.shape[1], generator=generator, dtype=like.dtype, device="cpu")
    return (noise / noise.norm()).to(like.device).repeat(len(like), 1)
