"""Convolutions of maps that come in eight orientations (Cohen and Welling, ICML 2016).

If an image is turned or flipped, such maps turn with it and change places. A layer that respects
this learns from each patch as if from all eight, with an eighth of the weights.
"""

import math
from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from maid_torch.imaging.regularizers.weakly_convex import ORIENTATIONS
from maid_torch.imaging.ridges.base import FLIPS
from maid_torch.runtime.prepared import cached
from maid_torch.solvers.rows import Array, send


class OrientedConv(nn.Module):
    """A convolution between maps whose channels are ``8 × fields``, with zeros around them."""

    def __init__(self, fields_in: int, fields_out: int, size: int = 1, dilation: int = 1) -> None:
        super().__init__()
        shape = fields_out, ORIENTATIONS * fields_in, size, size
        bound = math.prod(shape[1:]) ** -0.5
        self.weight = nn.Parameter(torch.empty(shape).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(fields_out))
        self.dilation = dilation

    def forward(self, maps: Tensor) -> Tensor:
        shape, key = self.weight.shape, (self.weight.shape, self.weight.device)
        places = cached(
            ("oriented", key), lambda: send(_places(*shape), self.weight), constant=True
        )
        weight = self.weight.flatten().index_select(0, places).view(-1, *shape[1:])
        padding = self.dilation * (shape[-1] // 2)
        return F.conv2d(maps, weight, self.bias.repeat(ORIENTATIONS), 1, padding, self.dilation)


def _oriented(kernels: Array, orientation: int) -> Array:
    """Turn kernels as a bank of mirrored ridges orders them."""
    flip, transposed = divmod(orientation, 2)
    return np.flip(kernels.swapaxes(2, 3) if transposed else kernels, FLIPS[flip])


@cache
def _places(*shape: int) -> Array:
    """Return where each weight of the whole convolution is among the free ones."""
    square = np.arange(4).reshape(1, 1, 2, 2)
    group = [_oriented(square, g) for g in range(ORIENTATIONS)]
    free = np.arange(math.prod(shape)).reshape(shape[0], ORIENTATIONS, -1)
    parts = []
    for g in range(ORIENTATIONS):
        moved = [_oriented(each, g).tolist() for each in group]
        sources = [moved.index(each.tolist()) for each in group]
        parts.append(_oriented(free[:, sources].reshape(shape), g))
    return np.concatenate(parts).ravel()
