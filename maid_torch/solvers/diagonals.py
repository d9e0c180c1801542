"""A direct solve with symmetric matrices that have few diagonals, as those of stencils do."""

from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np
import torch
from torch import Tensor

from maid_torch.solvers.rows import Array, Operator, fixed_noise, norm


@dataclass(frozen=True, eq=False)
class Diagonals:
    """Where the entries lie.

    Columns whose diagonals do not meet share a product (Curtis, Powell and Reid, 1974). The
    unknowns are then put in the reverse Cuthill-McKee order, in which the band is narrow.
    """

    size: int
    offsets: tuple[int, ...] = (0,)  # below the main one

    @cached_property
    def period(self) -> int:
        """The products that give all entries: one for each remainder of a column's index."""
        both = np.union1d(self.offsets, np.negative(self.offsets))
        return next(p for p in count(len(both)) if len(np.unique(both % p)) == len(both))

    def with_column(self, product: Operator, like: Tensor, place: int) -> "Diagonals":
        """Add the diagonals that cross this column."""
        unit = torch.zeros_like(like)
        unit[:, place] = 1.0
        found = (product(unit).ne(0).any(0).cpu().nonzero()[:, 0] - place).abs().tolist()
        return Diagonals(self.size, tuple(sorted({*self.offsets, *found})))

    def entries(self, products: Operator, like: Tensor) -> Tensor:
        """Return entry (j + offset, j) of each matrix, shape ``(B, offsets, n)``, on the host."""
        places = torch.arange(self.size, device="cpu")
        combs = (places % self.period == torch.arange(self.period, device="cpu")[:, None]).to(like)
        images = products(combs[:, None].expand(-1, len(like), -1)).cpu()
        below = places + torch.tensor(self.offsets, device="cpu")[:, None]
        found = images.transpose(0, 1)[:, places % self.period, below.clamp(max=self.size - 1)]
        return found * (below < self.size)

    def missed(self, entries: Tensor, product: Operator, like: Tensor) -> int | None:
        """Return a column with an entry on another diagonal, if there is one."""
        noise = fixed_noise(like)
        v, wanted = noise.cpu(), product(noise).cpu()
        error = entries[:, 0] * v - wanted
        for index, offset in enumerate(self.offsets[1:], 1):
            error[:, offset:] += entries[:, index, :-offset] * v[:, :-offset]
            error[:, :-offset] += entries[:, index, :-offset] * v[:, offset:]
        error = (error / norm(wanted)).nan_to_num(0.0).abs()
        return (
            int(error.amax(0).argmax()) if error.max() > torch.finfo(v.dtype).eps ** 0.75 else None
        )


class Band:
    """An order of the unknowns that brings the entries which are ``present`` near the diagonal."""

    def __init__(self, diagonals: Diagonals, present: Tensor) -> None:
        from scipy.sparse import csr_array  # Its import is slow, and most runs need none.
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        self.present, size = present, diagonals.size
        which, columns = present.numpy().nonzero()
        self._taken, rows = which * size + columns, columns + np.array(diagonals.offsets)[which]
        graph = csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
        orders = np.arange(size), reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
        places = min(
            map(np.argsort, orders), key=lambda p: abs(p[rows] - p[columns]).max(initial=0)
        )
        below = abs(places[rows] - places[columns])
        self.width, self._places, self._order = below.max(initial=0) + 1, places, np.argsort(places)
        self._filled = np.minimum(places[rows], places[columns]) * self.width + below

    def inverse(self, entries: Tensor, shifts: Array, rows: Array) -> Operator | None:
        """Factor these rows' matrices plus ``shifts`` times the identity. The others give zero."""
        from scipy.linalg.lapack import dpbtrf, dpbtrs

        factors = {}
        for row in rows:
            band = np.zeros((len(self._order), self.width))
            band.ravel()[self._filled] = entries[row].numpy().ravel()[self._taken]
            band[:, 0] += shifts[row]
            factors[row], failure = dpbtrf(band.T, lower=1, overwrite_ab=1)
            if failure:
                return None

        def solve(v: Tensor) -> Tensor:
            given, solved = v.cpu().numpy(), np.zeros(v.shape)
            for row, factor in factors.items():
                solved[row] = dpbtrs(factor, given[row, self._order], lower=1)[0][self._places]
            return torch.from_numpy(solved).to(v)

        return solve
