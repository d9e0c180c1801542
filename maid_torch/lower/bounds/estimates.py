"""What stands in for the constants that a user left out. Nothing here is a proof.

Without ``mu``, a point's error is measured by the way that is left: the solver goes on until the
residual is far smaller, which near a minimiser is a Newton step. That needs curvature only along
the way, so it also serves flat directions that the loss does not see, and local minima.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from maid_torch.lower.energy import sample_norms
from maid_torch.lower.evaluation.chunk import Chunk, upper_chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.solution import ANY_ACCURACY, NEAR_ROUNDING
from maid_torch.lower.solving.curvature import FEW, look
from maid_torch.lower.solving.minimisation import measure, minimise
from maid_torch.lower.solving.preconditioning import has_small_factor
from maid_torch.lower.start import Preconditioning
from maid_torch.runtime.precision import rounding_error
from maid_torch.solvers import SolveResult, SolveStatus
from maid_torch.solvers.rows import fixed_noise, norm

MARGIN = 3  # between an estimate and the number that is used
FURTHER = 0.1  # A solve that measures an error ends at this part of the residual.
POWER_ITERATIONS = 4  # from a random vector
_RECOVERY = 2  # The least curvature is taken to change by at most this from solve to solve.
_NEGLIGIBLE = 1e-6  # of ε. A direct solve leaves less, and going on from there would only stall.
_ATTEMPTS = 12


class Corrected(NamedTuple):
    """A solution on one chunk, and a far better one that shows its error."""

    result: SolveResult
    better: SolveResult
    curvature: float  # the least that was met
    preconditioning: Preconditioning | None


def corrected(
    chunk: Chunk,
    x: Tensor,
    preconditioning: Preconditioning | None,
    curvature: float | None,
    better: Tensor | None,
    eps: float | Tensor | None,
) -> Corrected:
    """Solve until the estimated error is within ``eps``, or for ``None`` only estimate that of x.

    Args:
        chunk: The lower level.
        x: The start.
        preconditioning: The chunk's preconditioning.
        curvature: The least that the last solve met, if there was one.
        better: A point that was far better than ``x`` when that was last solved.
        eps: The accuracy asked for, of all rows or of each.
    """
    # A solve that ends abruptly shows little of the curvature, but a look is then cheap.
    cheap = x.shape[1] <= FEW or has_small_factor(chunk, x, preconditioning)
    mu, explored = curvature or 1.0, curvature is not None and not cheap
    ceiling = _RECOVERY * mu if curvature else math.inf
    for _ in range(_ATTEMPTS):
        if eps is None or (better is not None and (MARGIN * sample_norms(x - better) <= eps).all()):
            result = measure(chunk, x)
        else:
            x, better = x if better is None else better, None
            result, preconditioning = minimise(
                chunk, x, preconditioning, mu, eps / (_RECOVERY * (MARGIN + 1))
            )
        start = result.x if better is None else better
        negligible = _NEGLIGIBLE * sample_norms(start).clamp(max=0.0 if eps is None else eps)
        # Until a first curvature was met, `mu` is only a guess, and no residual is negligible.
        further, preconditioning, mu = _further(
            chunk,
            result,
            start,
            preconditioning,
            mu,
            ceiling,
            negligible * (explored or curvature is not None),
        )
        if further.status is SolveStatus.NON_FINITE:
            break
        # A solve that ran out of iterations is still on its way, and at no saddle.
        if not explored and further.status is not SolveStatus.ITERATION_LIMIT:
            solved = eps is not None and bool(torch.as_tensor(eps).max() < ANY_ACCURACY)
            least, preconditioning, escape = look(chunk, further.x, preconditioning, solved=solved)
            if escape is not None and eps is not None:
                x, better = escape, None
                continue
            mu, explored = least or mu, True
            further, preconditioning, mu = _further(
                chunk, result, further.x, preconditioning, mu, mu, negligible
            )
        errors = distances(sample_norms(result.x - further.x), further.residual, mu)
        if eps is None or (errors <= eps).all() or further.status is not SolveStatus.CONVERGED:
            break
        if torch.equal(further.x, x):  # It is at the end of its type.
            break
        x, better, ceiling = further.x, None, mu
    return Corrected(result, further, mu, preconditioning)


def distances(ways: Tensor, residuals: Tensor, mu: float) -> Tensor:
    """Estimate each sample's error, from the way to a better point and the residual there."""
    return MARGIN * ways + residuals / mu


def _further(
    chunk: Chunk,
    result: SolveResult,
    start: Tensor,
    preconditioning: Preconditioning | None,
    mu: float,
    ceiling: float,
    negligible: Tensor,
) -> tuple[SolveResult, Preconditioning | None, float]:
    """Go on until what may be left of the error is less than the way that has been gone.

    The curvature along that way replaces ``mu``, up to the ``ceiling``. A ``negligible`` error
    is left as it is.
    """
    wanted = FURTHER * result.residual / mu
    rounding = rounding_error(chunk.evaluator.findings.widest)
    # float32 has no digits to spare for a margin above its rounding.
    rounding = min(NEAR_ROUNDING * rounding, max(rounding, _NEGLIGIBLE))
    floor = negligible.maximum(rounding * sample_norms(start))
    for _ in range(_ATTEMPTS):
        further, preconditioning = minimise(
            chunk, start, preconditioning, mu, wanted.maximum(floor), persist=False
        )
        way = sample_norms(result.x - further.x)
        if further.status is not SolveStatus.CONVERGED or not way.any():
            break
        mu = ceiling = min(ceiling, (result.residual / way)[way > 0].min().item()) or mu
        if (further.residual <= mu * way.maximum(floor)).all():
            break
        start, wanted = further.x, way / 2
    return further, preconditioning, mu


def upper_curvature(evaluator: Evaluator, x: Tensor) -> float:
    """Return the largest curvature of the upper loss at ``x``, by the power method on gradients."""

    def on(span: slice) -> float:
        chunk, point = upper_chunk(evaluator, span), evaluator.wide(x, span)
        size = norm(point)
        length = torch.finfo(point.dtype).eps ** (1 / 3) * size.where(size > 0, 1.0)
        gradient, v = chunk.values_and_gradient(point)[1], fixed_noise(point)
        for _ in range(POWER_ITERATIONS):
            image = (chunk.values_and_gradient(point + length * v)[1] - gradient) / length
            image = image.nan_to_num(0.0, 0.0, 0.0)
            v = (image / norm(image)).where(norm(image) > 0, v)
        return sample_norms(image).max().item()

    return evaluator.within_memory(lambda: max(map(on, evaluator.spans())))
