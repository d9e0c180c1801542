"""A layer's result without a certificate: by dense Newton steps, or with multipliers."""

import torch
from torch import Tensor

from maid_torch.lower.composite import Composite, composite, kind_of
from maid_torch.lower.composite.preconditioning import on_demand
from maid_torch.lower.energy import differentiate
from maid_torch.lower.evaluation.evaluator import Evaluator
from maid_torch.lower.gradient.implicit import attached, chunk_with_graph
from maid_torch.solvers import SolveStatus
from maid_torch.solvers.dense import factored, in_blocks, matrices
from maid_torch.solvers.newton import newton
from maid_torch.solvers.rows import matmul, norm


def minimiser(evaluator: Evaluator, x0: Tensor, eps: float | None) -> Tensor | None:
    """Return the minimisers with any graph, or ``None`` where the general solvers are needed.

    Those also say what is wrong with a problem on which Newton's method gives up.
    """
    spec, wanted, parts = evaluator.spec, torch.is_grad_enabled(), []
    if kind_of(evaluator).has_multipliers:
        with evaluator.phase("lower"):
            parts = [_in_full(evaluator, x0, span, wanted) for span in evaluator.spans()]
        return torch.cat(parts)
    if not (kind_of(evaluator).dense_newton and spec.convex):
        return None
    with evaluator.phase("lower"), torch.enable_grad():
        for span in evaluator.spans():
            chunk, x = composite(evaluator, span, plain=True), evaluator.wide(x0, span)
            if (
                not on_demand.is_small(chunk, x.shape[1])
                or (found := _part(chunk, x, eps, wanted)) is None
            ):
                return None
            parts.append(found)
        return (torch.cat(parts) if len(parts) > 1 else parts[0]).view(x0.shape)


def _in_full(evaluator: Evaluator, x0: Tensor, span: slice, wanted: bool) -> Tensor:
    """Solve as far as rounding allows, since the gradient needs the right active constraints."""
    chunk, mu = composite(evaluator, span, plain=True), evaluator.constant(evaluator.spec.mu).item()
    with evaluator.arithmetic(evaluator.capabilities.widest):
        if fault := evaluator.spec.terms.fault():
            raise FloatingPointError(f"`argmin` has no result: {fault}.")
    result, _ = chunk.descend(evaluator.wide(x0, span), None, mu, 0.0)
    worst = chunk.sample(int(result.residual.nan_to_num(torch.inf).argmax()))
    if result.status is SolveStatus.NON_FINITE:
        raise FloatingPointError(f"`argmin` has no result in sample {worst}: it is not finite.")
    if not chunk.at_floor(result.x, margin=torch.finfo(result.x.dtype).eps ** -0.5):
        chunk.check_smooth(result.x)
        raise RuntimeError(
            f"`argmin` fell short of its accuracy in sample {worst} ({result.status}). Bring the "
            "entries of x and the rows of the map to similar scales, or raise `max_iterations`."
        )
    with torch.enable_grad():
        return chunk_with_graph(chunk, result.x, None, mu) if wanted else result.x


class _Expansion:
    """The gradient at the latest point, with the graph that also gives the Hessian there.

    The last factor of that serves the backward pass.
    """

    def __init__(self, chunk: Composite) -> None:
        self._chunk, self._x = chunk, torch.empty(0, device="cpu")

    def gradient(self, x: Tensor) -> Tensor:
        if x is not self._x:
            self._x, self.leaf = x, x.detach().requires_grad_()
            values = self._chunk.values(self.leaf)
            self.residual = differentiate(values.sum(), self.leaf, create_graph=True)
            # Outside its domain an energy can be NaN while its gradient is not.
            self._gradient = self.residual.detach().add(values.detach()[:, None], alpha=0)
        return self._gradient

    def hessian(self, x: Tensor) -> Tensor:
        self.gradient(x)
        block = self._chunk.evaluator.capabilities.block // len(x)
        self.matrix = matrices(in_blocks(self.product, block), x)
        return self.matrix

    def product(self, v: Tensor) -> Tensor:
        return differentiate(self.residual, self.leaf, v, retain_graph=True)

    def has_changed(self) -> bool:
        """Whether the Hessian here differs from the last one formed, as a quadratic's does not."""
        scales = self.matrix.diagonal(dim1=1, dim2=2).rsqrt()
        # No sum of these sines with small whole weights is zero, so no change cancels by design.
        v = scales * torch.arange(1, scales.shape[1] + 1, device=scales.device).to(scales).sin()
        old = matmul(self.matrix, v[..., None])[..., 0]
        limit = torch.finfo(v.dtype).eps ** 0.85 * norm(scales * old)
        return not (norm(scales * (self.product(v) - old)) <= limit).all()


def _part(chunk: Composite, x: Tensor, eps: float | None, wanted: bool) -> Tensor | None:
    local, rounding = _Expansion(chunk), torch.finfo(x.dtype).eps
    relative = max(torch.finfo(chunk.evaluator.samples.dtype).eps / 4, rounding**0.75)
    least = (eps or 0.0) / 2 + relative * rounding * norm(x)  # A minimiser may be zero.

    def met(x: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        return norm(step) <= least.add(norm(x), alpha=relative)

    def energy(x: Tensor) -> Tensor:
        return chunk.values(x).detach()

    factor = None
    for _ in range(2):  # An old factor can hide an error, which the one at the end then shows.
        x, gradient, _, factor, fresh = newton(
            local.gradient, local.hessian, energy, x, met=met, factor=factor
        )
        if factor is not None and not fresh and local.has_changed():
            factor = factored(local.hessian(x))
        if factor is None:
            return None
        if met(x, gradient, step := factor(gradient)).all():
            x = x - step
            return attached(chunk, x, local.leaf, local.residual, factor, 2) if wanted else x
    return None
