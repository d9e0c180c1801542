"""Operators that come from elsewhere: a pair of functions, or deepinv."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Protocol, Self

import torch
from torch import Tensor, nn

from maid_torch.imaging.operators.base import ForwardOperator, Identity
from maid_torch.runtime.autograd import with_backward
from maid_torch.runtime.precision import Float64
from maid_torch.solvers.rows import Operator


class LinearOperator(ForwardOperator):
    """Any linear function and its adjoint. Neither needs to be differentiable by autograd.

    Calling it returns what ``forward`` does, with a graph that uses ``adjoint``.

    Example:
        >>> shift = LinearOperator(lambda x: x.roll(1, 3), lambda y: y.roll(-1, 3))
        >>> shift(torch.tensor([[[[1.0, 2.0, 3.0]]]]))
        tensor([[[[3., 1., 2.]]]])
    """

    planewise = False

    def __init__(self, forward: Operator, adjoint: Operator) -> None:
        super().__init__()
        self._pair = forward, adjoint
        # The modules that own the functions, such as a deepinv physics, must move when we do.
        owners = (getattr(function, "__self__", function) for function in self._pair)
        self._owners = tuple({id(o): o for o in owners if isinstance(o, nn.Module)}.values())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for owner in self._owners:  # They are no submodules, which would be trained and saved.
            owner._apply(fn)
        return super()._apply(fn, recurse)

    def forward(self, x: Tensor) -> Tensor:
        return _linear(x, *self._pair)

    def adjoint(self, y: Tensor) -> Tensor:
        return _linear(y, *self._pair[::-1])


class Physics(Protocol):
    """What is used of a deepinv ``LinearPhysics``. Calling one would add noise; ``A`` does not."""

    def A(self, x: Tensor) -> Tensor: ...

    def A_adjoint(self, y: Tensor) -> Tensor: ...


def as_operator(operator: ForwardOperator | Physics | None) -> ForwardOperator:
    if operator is None or isinstance(operator, ForwardOperator):
        return Identity() if operator is None else operator
    if not hasattr(operator, "A_adjoint"):
        raise TypeError(
            f"{type(operator).__name__} is no linear operator. Give a ForwardOperator, a "
            "LinearOperator(forward, adjoint) or a deepinv LinearPhysics."
        )
    return LinearOperator(operator.A, operator.A_adjoint)


def _linear(x: Tensor, function: Operator, adjoint: Operator) -> Tensor:
    def backward(v: Tensor) -> Tensor:
        with Float64() if v.dtype == torch.float64 else nullcontext():
            return _linear(v, adjoint, function)

    return with_backward(x, lambda v: function(v.detach()), backward)
