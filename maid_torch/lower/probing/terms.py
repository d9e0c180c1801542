"""Checks that a ``prox`` is the proximal map of a convex function, on which the proof rests."""

from collections.abc import Callable

import torch
from torch import Tensor

from maid_torch.lower.composite import kind_of
from maid_torch.lower.energy import differentiate
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.probing.batch import ProbeBatch
from maid_torch.lower.probing.finite_differences import disagrees
from maid_torch.solvers.rows import dot, norm

_SIZES = 1e-2, 0.3, 3.0, 1e2  # of the points that are tried
_STEPS = 1.0, 1e-2


def check_prox(evaluator: Evaluator, x: Tensor) -> None:
    if not kind_of(evaluator).rests_on_prox:
        return
    term = evaluator.spec.terms
    batch = ProbeBatch.at(evaluator, x[:2], 2)
    rows = batch.x.reshape(len(batch.x), -1)
    rows = rows.new_zeros(len(rows), term.like.shape[1]) if term.map else rows
    with evaluator.arithmetic(rows.dtype):
        if term.fault():  # The first solve will say so.
            return

    def prox(v: Tensor, step: float) -> Tensor:
        with evaluator.arithmetic(rows.dtype):
            return term.prox(v, v.new_full((len(v), 1), step), batch.span)

    def value(v: Tensor) -> Tensor:
        with evaluator.arithmetic(rows.dtype):
            return term.value(v, batch.span)

    for size in _SIZES:
        for step in _STEPS:
            v, u, w = (size * batch.noise(rows) for _ in range(3))
            if fault := _fault(prox, step, rows + v, u, w):
                names = " or ".join({f"`{type(t).__name__}.prox`": 0 for t in term.terms if t})
                raise ValueError(
                    f"{names} is not the proximal map of a convex term, so the proof would be "
                    f"false: {fault}."
                )
            if term.finite and not _bracketed(prox, value, step, rows + v, 0.1 * u):
                names = " or ".join({f"`{type(t).__name__}.value`": 0 for t in term.terms if t})
                raise ValueError(
                    f"{names} is not the term of its `prox`, so the proof would be false."
                )


def _bracketed(
    prox: Callable[[Tensor, float], Tensor],
    value: Callable[[Tensor], Tensor],
    step: float,
    v: Tensor,
    u: Tensor,
) -> bool:
    """Whether the value changes between two images as their subgradients allow."""
    first, second = prox(v, step), prox(v + u, step)
    low, high = (dot(a - z, second - first) / step for a, z in ((v, first), (v + u, second)))
    before, after = value(first), value(second)
    noise = before.abs() + after.abs() + norm(v) * norm(u) / step
    noise = torch.finfo(v.dtype).eps ** 0.6 * noise
    return bool(((low - noise <= after - before) & (after - before <= high + noise)).all())


def _fault(
    prox: Callable[[Tensor, float], Tensor], step: float, v: Tensor, u: Tensor, w: Tensor
) -> str | None:
    def pulled(v: Tensor, weight: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            image = prox(leaf := v.detach().requires_grad_(), step)
            return (image * weight).sum().item(), differentiate(image, leaf, weight)

    image, slack = prox(v, step), torch.finfo(v.dtype).eps ** (1 / 3)
    if not image.isfinite().all():
        return "its result is not finite"
    noise = slack**2 * (norm(v) + norm(image))
    move = prox(v + u, step) - image
    if (norm(move) > (1 + slack) * norm(u) + noise).any():
        return "it stretches the distance between two points"
    if disagrees(lambda point: pulled(point, w), v, u, v.dtype):
        return "autograd's Jacobian does not match its values, so its graph is probably cut"
    if (
        (dot(pulled(v, w)[1], u) - dot(pulled(v, u)[1], w)).abs()
        > slack * norm(u) * norm(w) / v.shape[1] ** 0.5
    ).any():
        return "its Jacobian is not symmetric"
    if (dot(move, u - move) < -norm(u) * (slack * norm(u) + noise)).any():
        return "it moves two points against each other"
    # (v − image) / step is a subgradient at the image, so it leads there with any step.
    if (norm(prox((v + image) / 2, step / 2) - image) > slack * norm(v - image) + noise).any():
        return "its results for two values of `step` are not those of one term"
    return None
