"""Seeded noise that is the same on every device and rank."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

_BLOCK = 2**20  # numbers drawn at a time


def white_noise(shape: Sequence[int], seed: int | Sequence[int]) -> Tensor:
    """Return standard normal noise, as float64 on the CPU."""
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(tuple(shape)))


def gaussian_noise(
    sigma: float, seed: int | Sequence[int], skip: int = 0
) -> Callable[[Tensor], Tensor]:
    """Return a function that adds noise of standard deviation ``sigma``, without clipping.

    Its samples get the noise that they would after ``skip`` others in the same batch.
    """

    def add(x: Tensor) -> Tensor:
        rng, noise = np.random.default_rng(seed), torch.empty(x.shape, dtype=x.dtype, device="cpu")
        skipped = skip * x[0].numel()
        for start in range(0, skipped, _BLOCK):
            rng.standard_normal(min(_BLOCK, skipped - start))
        for part in noise.view(-1).split(_BLOCK):
            part.copy_(torch.from_numpy(sigma * rng.standard_normal(len(part))))
        return x + noise.to(x.device)

    return add
