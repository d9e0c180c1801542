"""A direct solve with a Hessian whose entries lie near its diagonal, as a smoother's do."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.rows import Operator, fixed_noise, norm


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
    size, offsets = like.shape[1], [0]
    for place in (0, size // 2, size - 1):
        unit = torch.zeros_like(like)
        unit[:, place] = 1.0
        offsets += (product(unit).ne(0).any(0).cpu().nonzero()[:, 0] - place).abs().tolist()
    return max(offsets), math.gcd(size, *offsets) if any(offsets) else 1


def banded(product: Operator, like: Tensor, bandwidth: int) -> Banded | None:
    """Factor the Hessians, if they are positive definite and have no entry beyond ``reach``.

    Columns further apart than the band is wide do not overlap, so one product gives many of them
    (Curtis, Powell and Reid, 1974).
    """
    from scipy.linalg.lapack import dpbtrf

    (batch, size), period = like.shape, 2 * bandwidth + 1
    places = torch.arange(size, device="cpu")
    combs = ((places % period == first).to(like).repeat(batch, 1) for first in range(period))
    images = torch.stack([product(comb) for comb in combs], 1).cpu().double()
    below = places[:, None] + torch.arange(bandwidth + 1, device="cpu")
    bands = images[:, places[:, None] % period, below.clamp(max=size - 1)] * (below < size)

    noise = fixed_noise(like)
    v, wanted = noise.cpu().double(), product(noise).cpu().double()
    found = bands[..., 0] * v
    for offset in range(1, bandwidth + 1):
        found[:, offset:] += bands[:, :-offset, offset] * v[:, :-offset]
        found[:, :-offset] += bands[:, :-offset, offset] * v[:, offset:]
    if not (norm(found - wanted) <= torch.finfo(like.dtype).eps ** 0.75 * norm(wanted)).all():
        return None
    factor, failure = dpbtrf(bands.flatten(0, 1).numpy().T, lower=1)
    return None if failure else Banded(torch.from_numpy(np.ascontiguousarray(factor.T)))
