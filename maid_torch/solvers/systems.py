"""Solving a sequence of positive definite systems that have one pattern, but little else in common.

A generalised Hessian changes abruptly from step to step, so an old factor is no preconditioner.
Each system is factored if that takes few products, or once conjugate gradients have taken more.
"""

import torch
from torch import Tensor

from maid_torch.solvers.conjugate_gradient import conjugate_gradient
from maid_torch.solvers.dense import matrices
from maid_torch.solvers.diagonals import Band, Diagonals
from maid_torch.solvers.rows import Array, Operator, norm, ratio, read, send

_FEW_PRODUCTS = 100  # Conjugate gradients on these systems soon take more.
_MAX_ENTRIES = 2**26  # of all factors
_MAX_DIAGONALS = 64
_SMALL = 48  # With so few unknowns, no pattern is looked for.
_JITTER = 16  # roundings of the diagonal, which keep a factorisation from failing


class Systems:
    """Chooses how to solve with matrices of this size, and learns their pattern on the way."""

    def __init__(self, size: int, max_iterations: int) -> None:
        self._size, self._max_iterations = size, max_iterations
        self._diagonals = Diagonals(size) if size > _SMALL else None
        self._band: Band | None = None
        self._dense = size <= _FEW_PRODUCTS

    def inverse(
        self, products: Operator, like: Tensor, shifts: Tensor, rows: Array, forcing: float
    ) -> Operator:
        """Return the solve with these rows' matrices plus ``shifts`` times the identity.

        Args:
            products: Multiplies many vectors at once, shape ``(K, B, n)``.
            like: One such vector.
            shifts: A column.
            rows: The others give zero.
            forcing: The relative residual of an iterative solve.
        """
        if self._diagonals and (banded := self._banded(products, like, shifts, rows)):
            return banded
        wanted = like.new_zeros(len(like), 1).index_fill_(0, send(rows, like), 1.0)
        fits = len(like) * self._size**2 <= _MAX_ENTRIES
        dense = _dense(products, like, shifts) if self._dense and fits else None

        def solve(rhs: Tensor) -> Tensor:
            nonlocal dense
            rhs = rhs.where(wanted > 0, 0.0)
            if dense is None:
                found = conjugate_gradient(
                    lambda v, _: products(v[None])[0] + shifts * v,
                    ratio(rhs, norm(rhs)),
                    mu=0,
                    tolerance=forcing,
                    max_iterations=self._size if fits else self._max_iterations,
                )
                if not (fits and found.iterations >= self._size):
                    return found.x * norm(rhs)
                self._dense, dense = True, _dense(products, like, shifts)
            return dense(rhs)

        return solve

    def _banded(
        self, products: Operator, like: Tensor, shifts: Tensor, rows: Array
    ) -> Operator | None:
        def product(v: Tensor) -> Tensor:
            return products(v[None])[0]

        assert self._diagonals is not None
        diagonals, self._diagonals = self._diagonals, None  # until they have proved few
        place = self._size // 2 if self._band is None else None
        while True:
            if place is not None:
                more, self._band = diagonals.with_column(product, like, place), None
                stuck = more.offsets == diagonals.offsets and place != self._size // 2
                if stuck or len(more.offsets) > _MAX_DIAGONALS or 2 * more.period > self._size:
                    return None
                diagonals = more
            entries = diagonals.entries(products, like)
            if (place := diagonals.missed(entries, product, like)) is None:
                break
        present = entries.ne(0).any(0)
        if self._band is None or (present & ~self._band.present).any():
            known = self._band.present if self._band else False
            self._band = Band(diagonals, present | known)
        if len(rows) * self._size * self._band.width > _MAX_ENTRIES:
            return None
        self._diagonals = diagonals
        entries[:, 0] *= 1 + _JITTER * torch.finfo(like.dtype).eps
        return self._band.inverse(entries, read(shifts)[0], rows)


def _dense(products: Operator, like: Tensor, shifts: Tensor) -> Operator:
    """A row whose matrix is not positive definite gets a step along its right side."""
    matrix = matrices(products, like).contiguous()
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    diagonal.mul_(1 + _JITTER * torch.finfo(like.dtype).eps).add_(shifts)
    factor, failures = torch.linalg.cholesky_ex(matrix)
    largest = diagonal.abs().amax(1, keepdim=True)

    def solve(rhs: Tensor) -> Tensor:
        solved = torch.cholesky_solve(rhs[..., None], factor)[..., 0]
        return solved.where(failures[:, None] == 0, ratio(rhs, largest))

    return solve
