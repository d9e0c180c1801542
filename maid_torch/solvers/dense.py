"""A direct solve with each row's whole Hessian, or with those of x's independent columns."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from maid_torch.solvers.rows import Operator, by_columns, dot, fixed_noise, from_columns
from maid_torch.solvers.sketches import Sketch
from maid_torch.solvers.stopping import FLAT


@dataclass(frozen=True, eq=False)
class Factored:
    """``D (L Lᵀ)⁻¹ D``, the inverse of each Hessian."""

    scales: Tensor  # D
    factor: Tensor  # L

    def __call__(self, v: Tensor) -> Tensor:
        scaled = (self.scales * by_columns(v, len(self.scales))).unsqueeze(2)
        half = torch.linalg.solve_triangular(self.factor, scaled, upper=False)
        whole = torch.linalg.solve_triangular(self.factor.mT, half, upper=True)
        return from_columns(self.scales * whole.squeeze(2), len(v)).to(v)


def in_blocks(
    product: Operator, size: int, before_block: Callable[[int], None] = lambda count: None
) -> Operator:
    """Return ``product`` for many vectors, shape ``(K, B, n)``, with ``vmap`` over ``size``."""

    def block(vectors: Tensor) -> Tensor:
        if len(vectors) == 1:
            return product(vectors[0])[None]
        before_block(len(vectors))
        images: Tensor = torch.vmap(product)(vectors)
        return images

    return lambda vectors: torch.cat([block(part) for part in vectors.split(max(1, size))])


def if_vectorised(products: Operator, vectors: Tensor) -> Tensor | None:
    """Return the products, unless their ``vmap`` fails or would run as a loop."""
    with suppress(RuntimeError, UserWarning), warnings.catch_warnings():
        warnings.filterwarnings("error", "There is a performance drop")
        return products(vectors)
    return None


def matrices(products: Operator, like: Tensor, stride: int = 1) -> Tensor:
    """Form each row's matrix from its products with the unit vectors. See :func:`dense`."""
    batch, size = len(like), like.shape[1] // stride
    units = torch.eye(size, dtype=like.dtype, device=like.device)
    units = units.repeat_interleave(stride, 1) if stride > 1 else units
    images = products(units.unsqueeze(1).expand(-1, batch, -1))
    return images.view(size, batch, size, stride).permute(1, 3, 0, 2).flatten(0, 1)


def factored(matrix: Tensor, floor: float = 0.0) -> Factored | None:
    """Invert matrices of shape ``(B, n, n)``, if all are clearly above zero and ``floor``."""
    scales = matrix.diagonal(dim1=1, dim2=2).rsqrt()
    scaled = matrix * (scales.unsqueeze(1) * scales.unsqueeze(2))
    factor, failures = torch.linalg.cholesky_ex(scaled)
    if floor:
        failures += torch.linalg.cholesky_ex(scaled - (floor * scales.square()).diag_embed())[1]
    clear = factor.diagonal(dim1=1, dim2=2).amin(1) > torch.finfo(matrix.dtype).eps ** (1 / 3)
    return Factored(scales, factor) if (clear & (failures == 0)).all() else None


def dense(products: Operator, like: Tensor, stride: int = 1) -> Factored | Sketch | None:
    """Invert the Hessians, if all are finite.

    Curvature counts by its size, and a flat direction as a typical one, so that no rounding error
    in it is blown up.

    Args:
        products: Multiplies many vectors at once, shape ``(K, B, n)``.
        like: One such vector.
        stride: Only entries that are a multiple of this apart interact, as in the weights of a
            linear model with so many outputs. One product then gives a column for each output.
    """
    matrix, size = matrices(products, like, stride), like.shape[1] // stride
    scales = matrix.diagonal(dim1=1, dim2=2).abs().rsqrt().nan_to_num(posinf=1.0)
    matrix = matrix.mul_(scales.unsqueeze(1)).mul_(scales.unsqueeze(2))
    if not matrix.sum().isfinite():
        return None
    factor, failures = torch.linalg.cholesky_ex(matrix.mT)
    flat, noise = FLAT * torch.finfo(like.dtype).eps, fixed_noise(scales)
    traces = size * dot(noise, Factored(torch.ones_like(scales), factor)(noise))  # of the inverses
    if not failures.any() and flat * size * traces.max() < 1:
        return Factored(scales, factor)
    values, vectors = torch.linalg.eigh((matrix + matrix.mT) / 2)
    values = values.abs().where(values.abs() > flat * values.abs().amax(1, keepdim=True), 1.0)
    return Sketch(scales, vectors.mT.contiguous(), 1 / values, like.new_zeros(len(scales), 1))
