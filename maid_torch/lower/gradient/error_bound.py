"""The bound ω on the hypergradient's error, and estimates of the constants that it lacks."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace

import torch
from torch import Tensor

from maid_torch.lower.bounds import certificate
from maid_torch.lower.bounds.estimates import estimator
from maid_torch.lower.composite import Composite, composite, kind_of
from maid_torch.lower.energy import differentiate, per_sample, sample_norms
from maid_torch.lower.evaluation.chunk import upper_chunk
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.gradient.adjoint import Hypergradient, hypergradient
from maid_torch.lower.solution import BoundEstimates, Solution, WarmStart
from maid_torch.lower.spec import Hyperparameters
from maid_torch.solvers.rows import every_row

_GRAPH_DIVISOR = 8  # The power method keeps a large graph, so it takes smaller chunks.
_NUDGE = 2**-8  # in the parameters' units: about the cube root of float32's rounding


def omega(
    evaluator: Evaluator,
    solution: Solution,
    gradient: Hypergradient,
    parameters: Hyperparameters,
    earlier: BoundEstimates,
    renew: bool,
) -> tuple[float, BoundEstimates]:
    """Return ω and the estimates behind it, which without ``renew`` are the ``earlier`` ones."""
    estimates = _renewed(evaluator, solution, gradient, parameters, earlier) if renew else earlier
    bound = _theorem(estimates.constants, evaluator, solution, gradient)
    return bound + _rounding(gradient, parameters), estimates


def _renewed(
    evaluator: Evaluator,
    solution: Solution,
    gradient: Hypergradient,
    parameters: Hyperparameters,
    earlier: BoundEstimates,
) -> BoundEstimates:
    """A Lipschitz constant is estimated by the largest difference quotient seen so far."""
    given, vector = asdict(evaluator.spec.error_constants), earlier.vector
    constants = {name: value for name, value in given.items() if value is not None}
    for name in constants.keys() - {"inverse_hessian_lipschitz"}:  # These are derivatives in θ.
        constants[name] *= parameters.units.max().item()
    if "mixed_norm" not in constants:
        for _ in range(estimator.power_iterations if vector is None else 1):
            constants["mixed_norm"], vector = _power_step(evaluator, solution, parameters, vector)
    if len(constants) < len(given):
        for name, quotient in _quotients(evaluator, solution, gradient, parameters).items():
            constants.setdefault(name, max(quotient, earlier.constants.get(name, 0.0)))
    return BoundEstimates(constants, vector)


def theorem_applies(evaluator: Evaluator) -> bool:
    """Whether there is the paper's :func:`omega`, and not only a :func:`measured_omega`."""
    return evaluator.spec.mu is not None and not kind_of(evaluator).has_multipliers


def measured_omega(
    evaluator: Evaluator,
    start: WarmStart,
    solution: Solution,
    gradient: Hypergradient,
    parameters: Hyperparameters,
) -> tuple[float, WarmStart]:
    """Return a multiple of what z moves by at another point, with a finer adjoint."""
    if evaluator.spec.mu is None:  # The solve has found two points already.
        point, rounding = replace(solution, after=replace(solution.after, better=None)), 0.0
    else:
        begun = replace(start, x=solution.x, better=solution.after.better)
        point = certificate.solve(evaluator, begun, estimator.contraction * solution.eps)
        start, rounding = point.after, _rounding(gradient, parameters)
    delta = estimator.contraction**2 * gradient.delta
    other, start = hypergradient(evaluator, start, point, parameters, delta)
    return estimator.margin * (other.z - gradient.z).norm().item() + rounding, start


def _rounding(gradient: Hypergradient, parameters: Hyperparameters) -> float:
    """Return what z loses as autograd rounds it to the types of the parameters."""
    pairs = zip(parameters.tensors, parameters.parts(gradient.z), strict=True)
    return math.hypot(*(torch.finfo(t.dtype).eps * part.norm().item() for t, part in pairs))


def _theorem(
    constants: Mapping[str, float], evaluator: Evaluator, solution: Solution, z: Hypergradient
) -> float:
    """Return the bound of the paper's first theorem on the mean hypergradient's error."""
    errors, loss_gradients = solution.errors, solution.measures.loss_gradients  # ε and ‖∇g‖
    mu, lipschitz = solution.mu, solution.upper_lipschitz
    adjoint_errors = (lipschitz * errors + z.residuals) / mu
    adjoint_errors += constants["inverse_hessian_lipschitz"] * loss_gradients * errors
    other = constants["mixed_lipschitz"] * (loss_gradients + lipschitz * errors) * errors / mu
    other += constants["direct_lipschitz"] * errors
    # ‖J‖ may be that of all samples stacked, over √m, which pairs with a root mean square.
    mean_square, mean_other = evaluator.samples.mean(adjoint_errors.square(), other)
    return constants["mixed_norm"] * math.sqrt(mean_square) + mean_other


def _power_step(
    evaluator: Evaluator, solution: Solution, parameters: Hyperparameters, vector: Tensor | None
) -> tuple[float, Tensor | None]:
    """Multiply by JᵀJ, and return the estimate of ‖J‖ and the next vector."""
    spec, samples = evaluator.spec, evaluator.samples
    if vector is None:
        generator, size = torch.Generator().manual_seed(0), len(parameters.units)
        vector = torch.randn(size, generator=generator, dtype=torch.float64, device="cpu")
    direction = vector / vector.norm()
    plain = spec.lower is spec.plain_lower
    forward = _forward_by_autograd if plain else _forward_by_difference

    def sweep() -> tuple[Tensor, list[Tensor]]:
        image, squares = torch.zeros_like(direction), []
        for span in evaluator.spans(_GRAPH_DIVISOR if plain else 1):
            chunk = composite(evaluator, span, plain)
            x = samples.take(solution.x, span).to(samples.dtype)
            change = forward(chunk, x, parameters, direction)
            squares.append(sample_norms(change).square())
            size = squares[-1].sum().sqrt().item() or 1.0
            image += size * _gradient(parameters, chunk.mixed(x, change / size))
        return image, squares

    with evaluator.phase("bound"), torch.enable_grad():
        image, squares = evaluator.within_memory(sweep)
    image = samples.ranks.sum(image) / samples.total
    (mean_square,) = samples.mean(torch.cat(squares))
    length = image.norm().item()
    if not 0 < length < math.inf:
        return 0.0 if length == 0 else math.inf, None
    return length / math.sqrt(mean_square), image / length


def _forward_by_autograd(
    chunk: Composite, x: Tensor, parameters: Hyperparameters, direction: Tensor
) -> Tensor:
    """Return J times ``direction``. Jᵀw is linear in w, so that is the derivative of ⟨Jᵀw, v⟩."""
    w = torch.zeros_like(x, requires_grad=True)
    chunk.evaluator.charge(len(x))
    return differentiate(parameters.derivative(chunk.mixed(x, w), direction), w)


@torch.no_grad()
def _forward_by_difference(
    chunk: Composite, x: Tensor, parameters: Hyperparameters, direction: Tensor
) -> Tensor:
    """The same from two closed-form gradients. ‖Jᵀw‖/‖w‖ is hardly the worse for an inexact w."""
    theta = parameters.read()
    gradients = []
    try:
        for sign in (1, -1):
            parameters.write(parameters.project(theta + sign * _NUDGE * direction))
            gradients.append(chunk.residual(x, chunk.gradient(x)))
    finally:
        parameters.write(theta)
    return ((gradients[0] - gradients[1]) / (2 * _NUDGE)).nan_to_num(0.0, 0.0, 0.0)


def _quotients(
    evaluator: Evaluator, solution: Solution, gradient: Hypergradient, parameters: Hyperparameters
) -> dict[str, float]:
    """Move x downhill by its error, and see how much J, H⁻¹ and ∂g/∂θ change."""
    samples, dtype = evaluator.samples, gradient.adjoint.dtype
    # A move must stand clear of rounding.
    lengths = solution.errors.maximum(torch.finfo(dtype).eps ** 0.5 * sample_norms(solution.x))

    def sweep() -> tuple[Tensor, Tensor, list[Tensor]]:
        mixed, direct, changes = torch.zeros_like(gradient.z), torch.zeros_like(gradient.z), []
        for span in evaluator.spans():
            lower, upper = composite(evaluator, span), upper_chunk(evaluator, span)
            x, q = samples.take(solution.x, span).to(dtype), samples.take(gradient.adjoint, span)
            residual = lower.restricted(x, lower.residual(x, lower.gradient(x)))
            stretch = (lengths[span] / sample_norms(residual)).nan_to_num(0.0, 0.0).to(x)
            moved = x - per_sample(stretch, x) * residual
            change = lower.operator(moved)(q, every_row(x)) - lower.operator(x)(q, every_row(x))
            changes.append(sample_norms(change))
            with torch.enable_grad():
                for sign, point in ((1, moved), (-1, x)):
                    mixed += sign * _gradient(parameters, lower.mixed(point, q))
                    losses = upper.values(point.to(evaluator.capabilities.widest)) / gradient.scale
                    direct += sign * _gradient(parameters, losses.sum())
        return mixed, direct, changes

    with evaluator.phase("bound"):
        mixed, direct, changes = evaluator.within_memory(sweep)
    mixed, direct = samples.ranks.sum(torch.stack([mixed, direct])) / samples.total
    # H(x')⁻¹b − H(x)⁻¹b = −H(x')⁻¹(H(x') − H(x))q, and ‖H⁻¹‖ ≤ 1/μ.
    inverse_change, by_rhs, by_adjoint, length = samples.mean(
        torch.cat(changes) / solution.mu,
        lengths * solution.measures.loss_gradients / gradient.scale,
        lengths * sample_norms(gradient.adjoint),
        lengths,
    )
    return {
        "mixed_lipschitz": _ratio(mixed.norm().item(), by_adjoint),
        "inverse_hessian_lipschitz": _ratio(inverse_change, by_rhs),
        "direct_lipschitz": _ratio(gradient.scale * direct.norm().item(), length),
    }


def _gradient(parameters: Hyperparameters, scalar: Tensor) -> Tensor | float:
    gradient = parameters.gradient(scalar)
    return 0.0 if gradient is None else gradient


def _ratio(change: float, size: float) -> float:
    """Return a difference quotient. A move out of the energy's domain says nothing."""
    return change / size if size > 0 and math.isfinite(change) else 0.0
