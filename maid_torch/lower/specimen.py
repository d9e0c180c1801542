"""A few samples and a point near them, on which the user's functions are tried."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import torch
from torch import Tensor

from maid_torch.lower.levels import Levels

T = TypeVar("T")

_SHAKES = (0.3, 1e-2, 1e-4)  # A shake that leaves the functions' domain is made gentler.


class Specimen:
    """Calls the functions on some samples in the widest type. Such calls count as no work."""

    def __init__(self, levels: Levels, count: int, x: Tensor | None = None) -> None:
        self.levels, self.samples = levels, levels.samples
        self.span = slice(0, min(count, self.samples.count))
        if not self.samples.separable:
            self.span = slice(0, self.samples.count)
        self._generator = torch.Generator().manual_seed(0)
        x = levels.x if x is None else x
        self.x = x[self.span].to(self.samples.device, self.samples.widest)

    def call(self, method: Callable[..., T], *points: Tensor, span: slice | None = None) -> T:
        """Call ``method`` with the data of the specimen, or with those of ``span``."""
        data = self.samples.data_of(span or self.span)  # Cut first, or all would be widened.
        with self.samples.arithmetic(self.samples.widest):
            return method(*points, *data)

    def noise(self, like: Tensor) -> Tensor:
        """Return seeded random numbers, none near zero, and leave the user's generators alone."""
        draw = torch.randn(like.shape, generator=self._generator, dtype=like.dtype, device="cpu")
        return (draw + draw.sign() / 2).to(like.device)

    def direction(self) -> Tensor:
        """Return a random move of about the size of ``x``."""
        return self.noise(self.x) * (self.x.square().mean().sqrt().item() or 1.0)

    def shaken(self) -> "Specimen":
        """Move ``x`` at random. A first guess is often a point at which some term vanishes."""
        move = self.direction()
        for amount in _SHAKES:
            point = self.x + amount * move
            with suppress(Exception):
                functions = self.levels.plain_lower, self.levels.upper
                if all(self.call(function, point).isfinite().all() for function in functions):
                    self.x = point
                    break
        return self
