"""Seeded noise that is the same on every device and rank."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor


def white_noise(shape: Sequence[int], seed: int | Sequence[int]) -> Tensor:
    """Return standard normal noise, as float64 on the CPU."""
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(tuple(shape)))


def gaussian_noise(sigma: float, seed: int | Sequence[int]) -> Callable[[Tensor], Tensor]:
    """Return a function that adds noise of standard deviation ``sigma``, without clipping."""
    return lambda x: x + white_noise(x.shape, seed).mul_(sigma).to(x.dtype).to(x.device)
