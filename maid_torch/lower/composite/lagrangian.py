"""The augmented Lagrangian of s(x) + φ(Kx) on one chunk, and what a point and multipliers prove.

For any subgradient p⁺ of φ at z, let r = ∇s(x) + Kᵀp⁺, and let e = φ(Kx) − φ(z) − ⟨p⁺, Kx − z⟩ be
the gap. Strong convexity then puts the minimiser within √(‖r‖² + 4μe)/2μ of x − r/2μ. So that root
takes the place of the residual's norm in the certificate.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from maid_torch.lower.energy import differentiate
from maid_torch.lower.evaluation.chunk import Chunk
from maid_torch.runtime.precision import rounding_error
from maid_torch.solvers.dense import if_vectorised, in_blocks
from maid_torch.solvers.multipliers import Point, Verdict
from maid_torch.solvers.rows import (
    Array,
    Operator,
    dot,
    fixed_noise,
    norm,
    norm_or_one,
    ratio,
    read,
)

_BLOCK = 2**20  # the entries of x and Kx in a block of products
_FAR = 1e3  # times ‖x‖, where the map is tested as well


class Scales(NamedTuple):
    """Typical sizes in each row, as columns."""

    gain: Tensor  # of K on a random vector
    norm: Tensor  # of K, roughly
    curvature: Tensor  # of s along a random vector


class Recorded(NamedTuple):
    """A point with the graphs of its ``residual`` and its ``updated`` multipliers."""

    x: Tensor  # a leaf
    p: Tensor  # another
    t: Tensor
    residual: Tensor
    updated: Tensor


class Lagrangian:
    """Points have the columns of the user's x alone. ``near`` is one, which sets the scales."""

    def __init__(self, chunk: Chunk, near: Tensor) -> None:
        self._chunk, self._evaluator, spec = chunk, chunk.evaluator, chunk.evaluator.spec
        self._terms, self._blocks = spec.terms, self._evaluator.capabilities.block > 1
        # Nothing is proved of a layer, and the root of a gap would halve its digits.
        self._mu = 0.0 if spec.layer else self._evaluator.constant(spec.mu).item()
        self.scales = self._scales(near)

    def image(self, x: Tensor) -> Tensor:
        assert self._terms.map is not None
        data = self._evaluator.samples.data_of(self._chunk.span)
        with self._evaluator.arithmetic(x.dtype):
            return self._terms.map(x, *data)

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        with self._evaluator.arithmetic(v.dtype):
            return self._terms.prox(v, t, self._chunk.span)

    @torch.enable_grad()
    def at(self, x: Tensor, p: Tensor, t: Tensor, derivatives: bool = True) -> Point:
        self._evaluator.charge(len(x))
        leaf = x.detach().requires_grad_()
        values, image = self._chunk.values(leaf), self.image(leaf)
        gradient = differentiate(values.sum(), leaf, create_graph=derivatives)
        with torch.set_grad_enabled(derivatives):
            z = self.prox(image.addcmul(t, p), t)
            updated = p.addcdiv(image - z, t)
        residual = gradient + _transposed(image, leaf, updated, derivatives)
        products = self.products(residual, leaf)
        # Outside its domain an energy can be NaN while its gradient is not.
        found = residual.detach().add(values.detach()[:, None], alpha=0)
        gradient, image, z, updated = (v.detach() for v in (gradient, image, z, updated))
        return Point(x, p, t, gradient, image, z, updated, found, products)

    @torch.enable_grad()
    def recorded(self, leaf: Tensor, point: Point, steps: list[Tensor]) -> list[Recorded]:
        """Linearise at the pair z and p⁺ of ``point``, for each of these t.

        P(z + tp⁺) is z for every t, so all have the same zeros and active constraints.
        """
        self._evaluator.charge(len(leaf))
        gradient = differentiate(self._chunk.values(leaf).sum(), leaf, create_graph=True)
        image, found = self.image(leaf), []
        moved = point.z + (image - image.detach())
        for t in steps:
            p = point.updated.detach().requires_grad_()
            updated = p.addcdiv(moved - self.prox(moved.addcmul(t, p), t), t)
            updated = point.updated + (updated - updated.detach())  # A small t magnifies rounding.
            residual = gradient + _transposed(image, leaf, updated, True)
            found.append(Recorded(leaf, p, t, residual, updated))
        return found

    def products(self, residual: Tensor, leaf: Tensor) -> Operator:
        """Return the Jacobian's product with many vectors. A block counts as what it costs."""
        evaluator, count = self._evaluator, len(leaf)
        share = evaluator.capabilities.share(count)

        def product(v: Tensor) -> Tensor:  # A norm of zero gives autograd NaN, where P is flat.
            return differentiate(residual, leaf, v, retain_graph=True).nan_to_num(0.0)

        def products(vectors: Tensor) -> Tensor:
            if self._blocks and len(vectors) > 1:
                entries = count * (leaf.shape[1] + self._terms.like.shape[1])
                size = min(_BLOCK // entries, evaluator.capabilities.block // count)
                if (found := if_vectorised(in_blocks(product, size), vectors)) is not None:
                    evaluator.charge(count * max(1, round(share * len(vectors))))
                    return found
                self._blocks = False
            evaluator.charge(count * len(vectors))
            return torch.stack([product(v) for v in vectors])

        return products

    def judged(self, x: Tensor, p: Tensor, derivatives: bool = False) -> Verdict:
        """Bound the error of ``x``, at the t that gives tp no more than the size of Kx."""
        gain, largest, curvature = self.scales
        balanced = (
            (gain.square() / curvature).nan_to_num(1.0, 1.0).clamp(min=torch.finfo(x.dtype).tiny)
        )
        extent = largest * norm(x) + norm(self.image(x))
        t = (extent / norm(p)).nan_to_num(torch.inf).clamp(1e-6 * balanced, balanced)
        point, rounding = self.at(x, p, t, derivatives), rounding_error(x.dtype)
        apart, r = point.image - point.z, norm(point.residual)
        force = norm(point.updated).maximum(norm(p))
        noise = rounding * largest * extent
        if not self._mu:  # The residual of both optimality conditions, in the units of r.
            optimality = r.hypot(gain * norm(apart) / t)
            sizes = norm(point.gradient) + largest * force + curvature * norm(x)
            return Verdict(point, *read(optimality, rounding * sizes + noise / t, noise))
        gap, allowance = 2 * force * norm(apart), rounding * force * extent / 2
        if self._terms.finite:
            with self._evaluator.arithmetic(x.dtype):
                here, there = (
                    self._terms.value(v, self._chunk.span) for v in (point.image, point.z)
                )
            gap = (here - there - dot(point.updated, apart)).clamp(min=0)
            allowance += rounding * (here.abs() + there.abs())
        floor = (4 * self._mu * allowance).sqrt()
        bound = r.hypot((4 * self._mu * (gap + allowance)).sqrt())
        return Verdict(point, *read(bound, floor, noise))

    def is_infeasible(self, point: Point) -> Array:
        """Mark the rows where Kx − z is far from zero, yet no move of x changes its length."""
        with torch.enable_grad():
            image = self.image(leaf := point.x.detach().requires_grad_())
        apart, small = point.image - point.z, torch.finfo(image.dtype).eps ** 0.4
        slope, size, largest, extent = read(
            norm(_transposed(image, leaf, apart, False)),
            norm(apart),
            self.scales.norm,
            norm(point.image) + norm(point.z),
        )
        found: Array = (size > small * extent) & (slope <= small * largest * size)
        return found

    def _scales(self, x: Tensor) -> Scales:
        """Measure them along a random vector, and raise unless the map is affine along it."""
        size, v = norm_or_one(x), fixed_noise(x)
        self._evaluator.charge(2 * len(x))
        with torch.enable_grad():
            image = self.image(leaf := x.detach().requires_grad_())
            gradient = differentiate(self._chunk.values(leaf).sum(), leaf, create_graph=True)
        ahead, behind = self.image(x + size * v), self.image(x - _FAR * size * v)
        change, image_ = (ahead - behind) / ((1 + _FAR) * size), image.detach()
        back = _transposed(image, leaf, change, False)
        rounding = torch.finfo(x.dtype).eps ** 0.6 * (norm(image_) + norm(ahead)) / size
        bent = ~(norm((ahead - image_) / size - change) <= rounding + 1e-30)
        cut = (dot(back, v) - dot(change, change)).abs() > (rounding + 1e-30) * norm(change)
        bent, cut, finite = read(*(flag.to(x) for flag in (bent, cut, norm(image_).isfinite()))) > 0
        if (bent & finite).any():
            raise ValueError(
                "The map of `Composed` is not affine in x. It may multiply x by anything that does "
                "not depend on x, and add such things. Move all else into the term or `lower`."
            )
        if (cut & finite).any():
            raise ValueError(
                "Autograd's derivative of the map of `Composed` does not match its values, so its "
                "graph is probably cut. Write it with PyTorch's operations, and detach nothing."
            )
        curvature = dot(differentiate(gradient, leaf, v), v).abs().nan_to_num(0.0)
        gain = norm_or_one(change)
        return Scales(gain, ratio(norm(back), gain).maximum(gain), curvature)


def _transposed(image: Tensor, x: Tensor, v: Tensor, graph: bool) -> Tensor:
    """Return Kᵀv, given Kx with its graph. With ``graph``, the result has one to ``v`` as well."""
    with torch.enable_grad():
        return differentiate(_Pairing.apply(image, v), x, create_graph=graph, retain_graph=True)


class _Pairing(torch.autograd.Function):
    """A zero whose gradient in ``image`` is ``v``, itself differentiable."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, v: Tensor) -> Tensor:
        ctx.save_for_backward(v)
        return image.new_zeros(())

    @staticmethod
    def backward(ctx: Any, one: Tensor) -> tuple[Tensor, None]:
        return ctx.saved_tensors[0], None
