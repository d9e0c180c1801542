"""What a term is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Number = float | Tensor | Callable[[], float | Tensor]
"""A constant or a hyperparameter, or a function of no arguments that computes one."""


class Term(ABC):
    """A convex function φ of x, which may have kinks, or be infinite outside a set.

    A subclass needs only ``prox``, written in PyTorch. Autograd supplies its derivatives, in ``v``
    and in any hyperparameter that it uses. To be proved inside :class:`Composed` or a sum, it also
    needs ``value``.

    Example:
        >>> class Ball(Term):
        ...     def prox(self, v, step):
        ...         return v / v.norm(dim=1, keepdim=True).clamp(min=1)
        >>> Ball().prox(torch.tensor([[3.0, 4.0]]), torch.ones(1, 1))
        tensor([[0.6000, 0.8000]])
    """

    @abstractmethod
    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """Return the x that minimises ``step · φ(x) + ½‖x − v‖²``.

        ``v`` has an axis of samples, and then a sample's shape. ``step`` broadcasts against it.
        """

    def value(self, v: Tensor) -> Tensor:
        """Return φ of each sample of ``v``, shape ``(B,)``."""
        raise NotImplementedError(f"`{type(self).__name__}` has no `value`.")

    def _with_batch_axis(self) -> "Term":
        """Return the term for a batch, if it was written for a tensor with no axis of samples."""
        return self

    def _fault(self) -> str | None:
        """Say what is wrong with the term's numbers at the present hyperparameters."""
        return None

    def _check_constants(self, *numbers: Any) -> None:
        if not any(map(callable, numbers)) and (fault := self._fault()):
            raise ValueError(f"{fault}.")

    def __add__(self, other: "Term") -> "Term":
        from maid_torch.terms.sums import Sum

        return Sum(self, other) if isinstance(other, Term) else NotImplemented


def value_of(number: Any, like: Tensor | None = None) -> Tensor:
    """Return a number's present value, in the type and on the device of ``like``."""
    value = number() if callable(number) else number
    if not isinstance(value, Tensor):
        value = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    return value if like is None else value.to(like.device, like.dtype)


def fitted(name: str, number: Any, v: Tensor) -> Tensor:
    """Return a number's value, and raise unless it broadcasts against ``v``."""
    value = value_of(number, v)
    pairs = zip(reversed(value.shape), reversed(v.shape), strict=False)
    if value.ndim > v.ndim or any(ours not in (1, theirs) for ours, theirs in pairs):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to x's "
            f"{tuple(v.shape[1:])}."
        )
    return value


def by_sample(v: Tensor) -> Tensor:
    """Sum over every axis but the first."""
    return v.reshape(len(v), -1).sum(1)


def weights_fault(name: str, number: Any) -> str | None:
    low, high = (limit.item() for limit in value_of(number).detach().aminmax())
    valid = 0 <= low <= high < math.inf
    return None if valid else f"{name} runs from {low:g} to {high:g}, and must not be negative"
