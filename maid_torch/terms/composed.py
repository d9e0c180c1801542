"""A term of an affine map of x, which has no proximal map in x itself."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from maid_torch.solvers.rows import matmul
from maid_torch.terms.base import Term, value_of


class Composed(Term):
    """``term(map(x, *data))``, as in total variation, an SVM's hinge loss, or inequalities.

    It is given as ``nonsmooth``, alone or in a sum, and returns nothing by itself.

    Args:
        term: Any term.
        map: A function that is affine in x, and returns a tensor. It is called as ``lower`` is,
            or without the data if it takes only x. Or a matrix, which multiplies a sample's last
            axis, or a function of no arguments that returns one. It may use hyperparameters.

    Example:
        >>> from maid_torch import argmin
        >>> from maid_torch.terms import L1
        >>> y, variation = torch.tensor([0.0, 0.2, 3.0]), Composed(L1(0.5), lambda x: x.diff())
        >>> argmin(lambda x: 0.5 * (x - y).square().sum(), y, nonsmooth=variation)
        tensor([0.3500, 0.3500, 2.5000])
    """

    def __init__(self, term: Term, map: Tensor | Callable[..., Tensor]) -> None:
        if not isinstance(term, Term):
            raise TypeError(f"`Composed` takes a term and then a map, not a {type(term).__name__}.")
        if not (callable(map) or getattr(map, "ndim", 0) >= 2):
            raise TypeError("The map of `Composed` must be a function or a matrix.")
        self.term, self.map = term, map
        self._most = _most_arguments(map) if callable(map) else 0

    @property
    def _is_function(self) -> bool:
        return self._most > 0

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        raise TypeError("A composed term has no proximal map. Give it as `nonsmooth`.")

    def _image(self, x: Any, data: Sequence[Any]) -> Tensor:
        if not self._is_function:
            return _product(value_of(self.map, x), x)
        image = self.map(x, *data[: len(data) * (self._most > 1)])  # type: ignore[operator]
        if not isinstance(image, Tensor) or not image.is_floating_point():
            found = image.dtype if isinstance(image, Tensor) else type(image).__name__
            raise TypeError(f"The map of `Composed` must return one real tensor, not {found}.")
        return image

    def _fault(self) -> str | None:
        return self.term._fault()


def _most_arguments(function: Callable[..., Any]) -> int:
    """Return how many positional arguments it takes, up to two. One of PyTorch's takes x."""
    with suppress(ValueError):
        call = function.forward if isinstance(function, nn.Module) else function
        kinds = [parameter.kind for parameter in inspect.signature(call).parameters.values()]
        named = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds)
        return 2 if inspect.Parameter.VAR_POSITIONAL in kinds else min(named, 2)
    return 1


def _product(matrix: Tensor, x: Tensor) -> Tensor:
    if matrix.shape[-1:] != x.shape[-1:]:
        raise ValueError(
            f"`Composed` has a matrix of shape {tuple(matrix.shape)}, but x has {tuple(x.shape)}. "
            "The matrix needs a column for each entry of its last axis."
        )
    if matrix.layout != torch.strided:
        return (matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], -1)
    return x @ matrix.T if matrix.ndim == 2 else matmul(matrix, x[..., None])[..., 0]
