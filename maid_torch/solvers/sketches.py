"""Preconditioners that are built from Hessian-vector products alone, for each row of a batch.

``products`` multiplies many vectors at once, shape ``(K, B, n)``.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from maid_torch.solvers.conjugate_gradient import conjugate_gradient
from maid_torch.solvers.rows import Operator, by_columns, dot, from_columns

_SHIFT_GROWTH = 100  # of the shift that makes a Cholesky factorisation succeed


@dataclass(frozen=True, eq=False)
class Sketch:
    """``D (rest·I + U diag(weights) Uᵀ) D``, which approximates an inverse Hessian."""

    scales: Tensor  # D, shape (B, n)
    basis: Tensor  # Uᵀ, shape (B, rank, n)
    weights: Tensor  # (B, rank)
    rest: Tensor  # (B, 1)

    def __call__(self, v: Tensor) -> Tensor:
        scaled = self.scales * by_columns(v, len(self.scales))  # in our own type: terms cancel
        shares = (self.basis @ scaled.unsqueeze(2)).mT * self.weights.unsqueeze(1)
        result = self.scales * (shares @ self.basis).squeeze(1).addcmul_(self.rest, scaled)
        return from_columns(result, len(v)).to(v)


def low_rank(
    products: Operator,
    like: Tensor,
    rank: int,
    mu: float,
    present: Operator | None,
    sweeps: int = 6,
    probes: int = 6,
    tie: float = 0.9,
    least_gain: float = 10,
) -> Sketch | None:
    """Return a Nyström preconditioner, if one clearly beats the ``present`` preconditioner.

    Features in different units call for a sketch of the equilibrated Hessian. But that would spread
    the cluster of eigenvalues which a few samples and one penalty give. A short solve decides.

    Args:
        products: The Hessian-vector products.
        like: One vector.
        rank: The sketch's.
        mu: A lower bound on the Hessian's eigenvalues.
        present: The preconditioner to beat.
        sweeps: Those of the equilibration,
        probes: and the random vectors in each.
        tie: Solves that reach this part of the best one's energy are compared by their residuals.
        least_gain: A sketch must then leave a residual that is smaller by this factor.
    """
    generator = torch.Generator().manual_seed(rank)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like)

    size = like.shape[1]
    directions = torch.linalg.qr(noise(size, rank)).Q.T
    scalings = torch.ones_like(like), _equilibrate(products, like, noise(sweeps, probes, size))
    sketches = [s for scales in scalings if (s := _nystrom(products, scales, directions))]
    rhs = noise(size).repeat(len(like), 1)
    energies, residuals = [], []
    for candidate in (present, *sketches):
        result = conjugate_gradient(
            lambda v, rows: products(v[None])[0],
            rhs,
            mu=mu,
            tolerance=0.0,
            preconditioner=candidate,
            max_iterations=max(1, rank // 4),
        )
        energies.append(dot(rhs, result.x).log().mean().exp().nan_to_num(0.0).item())
        residuals.append(result.residual.mean().item())
    residuals[0] /= least_gain
    level = [i for i, energy in enumerate(energies) if energy >= tie * max(energies)]
    best = min(level, key=residuals.__getitem__)
    return sketches[best - 1] if best else None


def _equilibrate(products: Operator, like: Tensor, probes: Tensor) -> Tensor:
    """Return the D that gives DHD rows of about unit norm (Bradley and Murray, arXiv:1110.2805)."""
    scales = torch.ones_like(like)
    for sweep in probes.sign():
        images = scales * products(scales * sweep[:, None])
        scales = scales * images.square().mean(0).pow(-0.25).nan_to_num(1.0, 1.0)
    return scales


def _nystrom(products: Operator, scales: Tensor, directions: Tensor) -> Sketch | None:
    """Flatten the largest eigenvalues of DHD (Frangella, Tropp and Udell, arXiv:2110.02820)."""
    images = (scales * products(scales * directions[:, None])).transpose(0, 1)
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
