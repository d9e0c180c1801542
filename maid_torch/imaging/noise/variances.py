"""How the variance of an image's noise depends on its brightness."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from torch import Tensor

from maid_torch.solvers.rows import Array

_SIDE = 8  # of a block
_MOST_BLOCKS = 40_000
_BINS = 10  # of equal width, and as many of equal count
_LEAST_BLOCKS = 100  # in a bin. They overlap, so fewer are independent.
_FLATTEST = 0.3  # the share of a bin that is kept
_COARSE, _FINE = 4, 8  # the sums of the two frequencies at which the middle band begins and ends


class Variances(NamedTuple):
    """For each bin of brightness, from dark to bright, what its flattest blocks show."""

    means: Array
    fine: Array  # the variance that the highest frequencies imply
    middle: Array  # the same for lower ones. For white noise the two are equal.
    counts: Array


def variances(images: Sequence[Tensor]) -> Variances:
    """Measure the noise in blocks that are flat by their lowest frequencies.

    Choosing by those leaves white noise in the others as it is.
    """
    blocks = np.concatenate([_blocks(image, _MOST_BLOCKS // len(images)) for image in images])
    if len(blocks) < _LEAST_BLOCKS:
        return Variances(*np.empty((4, 0)))
    powers = scipy.fft.dctn(blocks, axes=(1, 2), norm="ortho") ** 2
    orders, means = np.add.outer(*[np.arange(_SIDE)] * 2), blocks.mean((1, 2))
    coarse, middle, fine = (
        powers[:, (low <= orders) & (orders < high)].mean(1)
        for low, high in ((1, _COARSE + 1), (_COARSE + 1, _FINE), (_FINE, 2 * _SIDE))
    )
    order, rows, first = means.argsort(kind="stable"), [], 0
    edges = np.searchsorted(means[order], np.linspace(means.min(), means.max(), _BINS + 1))
    for last in sorted({*edges, *np.linspace(0, len(means), _BINS + 1).astype(int)}):
        if last - first >= _LEAST_BLOCKS:
            chosen, first = order[first:last], last
            chosen = chosen[coarse[chosen] <= np.quantile(coarse[chosen], _FLATTEST)]
            rows.append([*(v[chosen].mean() for v in (means, fine, middle)), len(chosen)])
    return Variances(*np.array([row for row in rows if row[1] > 0]).reshape(-1, 4).T)


def _blocks(image: Tensor, most: int) -> Array:
    """Return blocks on a grid, without those that are constant, saturated or have holes."""
    if min(image.shape[1:]) < _SIDE:
        return np.empty((0, _SIDE, _SIDE))
    stride = max(2, math.ceil(math.sqrt(image.numel() / most)))
    windows = image.detach().unfold(1, _SIDE, stride).unfold(2, _SIDE, stride)
    blocks: Array = windows.reshape(-1, _SIDE, _SIDE).cpu().double().numpy()
    blocks = blocks[np.isfinite(blocks).all((1, 2)) & (np.ptp(blocks, (1, 2)) > 0)]
    usable: Array = blocks[(blocks == blocks.max(initial=-math.inf)).sum((1, 2)) < 2]
    return usable
