"""The weights of a network's layers: how to tell them, and in which direction they move."""

import math
from itertools import compress

import torch
from torch import Tensor

from maid_torch.outer.parameters import Parameters

_BALANCED = 0.5  # The most that a layer's mean is, over its root mean square.

# A sweep maps each singular value s to a·s + b·s³ + c·s⁵ (Jordan et al., Muon, 2024).
_QUINTIC, _SWEEPS = (3.4445, -4.775, 2.0315), 5


def find_layers(parameters: Parameters, theta: Tensor) -> tuple[bool, ...]:
    """Mark the tensors that have two axes or more, no bounds, and values that lie around zero.

    One that is all zero counts only beside one that is not. Alone it may be a map of logarithms.
    """
    bounded = parameters.parts(parameters.low.isfinite() | parameters.high.isfinite())
    parts = parameters.parts(theta * parameters.units)
    layers = tuple(
        bool(tensor.ndim > 1 and not held.any() and part.mean().abs() <= _BALANCED * size_of(part))
        for tensor, part, held in zip(parameters.tensors, parts, bounded, strict=True)
    )
    return layers if any(part.any() for part in compress(parts, layers)) else (False,) * len(layers)


def size_of(values: Tensor) -> Tensor:
    return values.square().mean().sqrt()


def orthogonalised(matrix: Tensor) -> Tensor:
    """Bring the singular values to about one level, at which the entries have a size of about one.

    A layer's gradient is ruled by the few directions in which its inputs are large, such as the
    mean of an image. Those are also the stiff ones, and would set the pace for all the others.
    """
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    a, b, c = _QUINTIC
    x = (matrix / matrix.norm()).nan_to_num_(0.0, 0.0, 0.0)
    for sweep in range(_SWEEPS):
        gram, last = x @ x.T, math.sqrt(x.shape[1]) if sweep == _SWEEPS - 1 else 1.0
        x = torch.addmm(x, gram.addmm(gram, gram, beta=b, alpha=c), x, beta=a * last, alpha=last)
    return x
