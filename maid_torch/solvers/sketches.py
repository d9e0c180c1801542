"""Preconditioners that are built from Hessian products alone, for each row of a batch."""

from dataclasses import dataclass

import torch
from torch import Tensor

from maid_torch.solvers.conjugate_gradient import conjugate_gradient
from maid_torch.solvers.progress import FLAT
from maid_torch.solvers.rows import Operator, dot

_SWEEPS, _PROBES = 6, 6  # of the equilibration
_SHIFT_GROWTH = 100
_TIE = 0.9  # Trial solves that recover this part of the best one's energy count as level with it.
_CLEARLY = 10  # A sketch must then leave a residual this much smaller than the present one's.


@dataclass(frozen=True, eq=False)
class Sketch:
    """``D (rest·I + U diag(weights) Uᵀ) D``, which approximates an inverse Hessian."""

    scales: Tensor  # D, shape (B, n)
    basis: Tensor  # Uᵀ, shape (B, rank, n)
    weights: Tensor  # (B, rank)
    rest: Tensor  # (B, 1)

    def __call__(self, v: Tensor) -> Tensor:
        scaled = self.scales * v  # in the sketch's own type: the terms below cancel
        shares = (self.basis @ scaled.unsqueeze(2)).mT * self.weights.unsqueeze(1)
        return (self.scales * (shares @ self.basis).squeeze(1).addcmul_(self.rest, scaled)).to(v)


def dense(product: Operator, like: Tensor) -> Sketch | None:
    """Invert each row's whole Hessian, if all are finite.

    Curvature counts by its size, and a flat direction as a typical one, so that no rounding error
    in it is blown up.
    """
    batch, size = like.shape
    identity = torch.eye(size, dtype=like.dtype, device=like.device)
    matrix = torch.stack([product(unit.repeat(batch, 1)) for unit in identity], 1)
    scales = matrix.diagonal(dim1=1, dim2=2).abs().rsqrt().nan_to_num(posinf=1.0)
    matrix = scales.unsqueeze(1) * (matrix + matrix.mT) / 2 * scales.unsqueeze(2)
    if not matrix.isfinite().all():
        return None
    factor, failures = torch.linalg.cholesky_ex(matrix)
    rest, flat = like.new_zeros(batch, 1), FLAT * torch.finfo(like.dtype).eps
    if not failures.any():
        basis = torch.linalg.solve_triangular(factor, identity, upper=False)
        if flat * size * basis.square().sum((1, 2)).max() < 1:  # The trace of the inverse.
            return Sketch(scales, basis, torch.ones_like(like), rest)
    values, vectors = torch.linalg.eigh(matrix)
    values = values.abs().where(values.abs() > flat * values.abs().amax(1, keepdim=True), 1.0)
    return Sketch(scales, vectors.mT.contiguous(), 1 / values, rest)


def low_rank(
    product: Operator, like: Tensor, rank: int, mu: float, present: Operator | None
) -> Sketch | None:
    """Return a Nyström preconditioner, if one clearly beats the ``present`` preconditioner.

    Features in different units call for a sketch of the equilibrated Hessian. But that would spread
    the cluster of eigenvalues which a few samples and one penalty give. A short solve decides.
    """
    generator = torch.Generator().manual_seed(rank)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like)

    size = like.shape[1]
    directions = torch.linalg.qr(noise(size, rank)).Q.T
    scalings = torch.ones_like(like), _equilibrate(product, like, noise(_SWEEPS, _PROBES, size))
    sketches = [s for scales in scalings if (s := _nystrom(product, scales, directions))]
    rhs = noise(size).repeat(len(like), 1)
    energies, residuals = [], []
    for candidate in (present, *sketches):
        result = conjugate_gradient(
            lambda v, rows: product(v),
            rhs,
            mu=mu,
            tolerance=0.0,
            preconditioner=candidate,
            max_iterations=max(1, rank // 4),
        )
        energies.append(dot(rhs, result.x).log().mean().exp().nan_to_num(0.0).item())
        residuals.append(result.residual.mean().item())
    residuals[0] /= _CLEARLY
    level = [i for i, energy in enumerate(energies) if energy >= _TIE * max(energies)]
    best = min(level, key=residuals.__getitem__)
    return sketches[best - 1] if best else None


def _equilibrate(product: Operator, like: Tensor, probes: Tensor) -> Tensor:
    """Return the D that gives DHD rows of about unit norm (Bradley and Murray, arXiv:1110.2805)."""
    scales = torch.ones_like(like)
    for sweep in probes.sign():
        images = torch.stack([scales * product(scales * probe) for probe in sweep])
        scales = scales * images.square().mean(0).pow(-0.25).nan_to_num(1.0, 1.0)
    return scales


def _nystrom(product: Operator, scales: Tensor, directions: Tensor) -> Sketch | None:
    """Flatten the largest eigenvalues of DHD (Frangella, Tropp and Udell, arXiv:2110.02820)."""
    images = torch.stack([scales * product(scales * v) for v in directions], 1)
    size = images.flatten(1).norm(dim=1).view(-1, 1, 1)
    if (factor := _cholesky(images / size @ directions.T)) is None:
        return None
    roots = torch.linalg.solve_triangular(factor, images / size, upper=False)
    basis, singular, _ = torch.linalg.svd(roots.mT, full_matrices=False)
    values = size[:, 0] * singular.square()
    values = values.maximum(_SHIFT_GROWTH * torch.finfo(values.dtype).eps * values[:, :1])
    rest = 1 / values[:, -1:]
    return Sketch(scales, basis.mT.contiguous(), 1 / values - rest, rest)


def _cholesky(matrix: Tensor) -> Tensor | None:
    """Factor matrices whose entries are at most one, with a shift where rounding calls for it."""
    identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    shift = torch.finfo(matrix.dtype).eps
    while shift < 1 and matrix.isfinite().all():
        factor: Tensor
        factor, failures = torch.linalg.cholesky_ex((matrix + matrix.mT) / 2 + shift * identity)
        if not failures.any():
            return factor
        shift *= _SHIFT_GROWTH
    return None
