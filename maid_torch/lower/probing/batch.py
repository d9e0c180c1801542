"""A few samples and a point, on which the user's functions are tried and watched."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from maid_torch.lower.energy import Energy
from maid_torch.lower.evaluation.evaluator import Evaluator

T = TypeVar("T")

_PERTURBATIONS = (0.3, 1e-2, 1e-4)  # One that leaves the functions' domain is made gentler.


@dataclass(frozen=True, eq=False)
class ProbeBatch:
    """Calls the functions on the first samples in the widest type. Such calls count as no work."""

    evaluator: Evaluator
    x: Tensor
    generator: torch.Generator

    @classmethod
    def at(cls, evaluator: Evaluator, x: Tensor, count: int = 1) -> "ProbeBatch":
        """Take ``count`` samples of ``x``, or all if the functions need them."""
        x = x[:count] if evaluator.capabilities.separable else x
        x = x.to(evaluator.samples.device, evaluator.capabilities.widest)
        return cls(evaluator, x, torch.Generator().manual_seed(0))

    @classmethod
    def near(cls, evaluator: Evaluator, x: Tensor, count: int = 1) -> "ProbeBatch":
        """Move them at random. A first guess is often a point at which some term vanishes."""
        batch = cls.at(evaluator, x, count)
        functions = evaluator.spec.plain_lower, evaluator.spec.upper
        move = batch.direction()
        for amount in _PERTURBATIONS:
            point = batch.x + amount * move
            with suppress(Exception):
                if all(batch.call(function, point).isfinite().all() for function in functions):
                    return replace(batch, x=point)
        return batch

    @property
    def span(self) -> slice:
        return slice(0, len(self.x))

    def call(self, method: Callable[..., T], *points: Tensor, span: slice | None = None) -> T:
        """Call an energy or its method with the data of the batch, or with those of ``span``.

        Any other function gets the data as ``lower`` does.
        """
        evaluator, owner = self.evaluator, getattr(method, "__self__", method)
        energy = owner if isinstance(owner, Energy) else evaluator.spec.lower
        data = evaluator.data_for(energy, span or self.span, evaluator.capabilities.widest)
        with evaluator.arithmetic(evaluator.capabilities.widest):
            return method(*points, *data)

    def noise(self, like: Tensor) -> Tensor:
        """Return seeded random numbers, none near zero, and leave the user's generators alone."""
        draw = torch.randn(like.shape, generator=self.generator, dtype=like.dtype, device="cpu")
        return (draw + draw.sign() / 2).to(like.device)

    def direction(self) -> Tensor:
        """Return a random move of about the size of ``x``."""
        return self.noise(self.x) * (self.x.square().mean().sqrt().item() or 1.0)


def alike(a: Tensor, b: Tensor, together: bool = False) -> bool:
    """Whether two results differ by rounding alone: entry by entry, or ``together`` in norm."""
    tolerance = max(torch.finfo(a.dtype).eps, torch.finfo(b.dtype).eps) ** 0.5
    if together:
        return not (a - b).norm() > tolerance * (a.norm() + b.norm())
    return not ((a - b).abs() > tolerance * (a.abs() + b.abs())).any()


class Watcher(TorchFunctionMode, ABC):
    """Runs each of PyTorch's operations as it is, and then shows it to :meth:`see`."""

    @abstractmethod
    def see(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None: ...

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        result = func(*args, **kwargs or {})
        self.see(getattr(func, "__name__", ""), args, kwargs or {}, result)
        return result
