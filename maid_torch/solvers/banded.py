"""A direct solve with a Hessian whose entries lie near its diagonal, as a smoother's do."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.dense import in_blocks
from maid_torch.solvers.diagonals import Diagonals
from maid_torch.solvers.rows import Operator


@dataclass(frozen=True, eq=False)
class Banded:
    """The inverse of each row's Hessian. LAPACK applies it, so it lives on the host."""

    factor: Tensor  # of all rows as one matrix, in LAPACK's lower band storage, transposed

    def __call__(self, v: Tensor) -> Tensor:
        from scipy.linalg.lapack import dpbtrs  # Its import is slow, and most runs need none.

        solved, _ = dpbtrs(self.factor.numpy().T, v.cpu().numpy().ravel(), lower=1)
        return torch.from_numpy(solved).view(v.shape).to(v)


def pattern(product: Operator, like: Tensor) -> tuple[int, int]:
    """Guess from three columns how far from the diagonal the entries reach, and in what steps."""
    diagonals = Diagonals(size := like.shape[1])
    for place in (0, size // 2, size - 1):
        diagonals = diagonals.with_column(product, like, place)
    reach = diagonals.offsets[-1]
    return reach, math.gcd(size, *diagonals.offsets) if reach else 1


def banded(product: Operator, like: Tensor, bandwidth: int) -> Banded | None:
    """Factor the Hessians, if they are positive definite and have no entry beyond the band."""
    from scipy.linalg.lapack import dpbtrf

    diagonals = Diagonals(like.shape[1], tuple(range(bandwidth + 1)))
    entries = diagonals.entries(in_blocks(product, 1), like).double()
    if not entries.isfinite().all() or diagonals.missed(entries, product, like) is not None:
        return None
    factor, failure = dpbtrf(entries.mT.flatten(0, 1).numpy().T, lower=1)
    return None if failure else Banded(torch.from_numpy(np.ascontiguousarray(factor.T)))
