"""Values that depend on the hyperparameters alone, computed once for each θ."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from maid_torch.runtime import prepared
from maid_torch.runtime.autograd import leaves_of, weighted
from maid_torch.runtime.precision import widening

T = TypeVar("T")


def derived(function: Callable[[], T]) -> Callable[[], T]:
    """Let ``function`` run once for each value of the hyperparameters, and not in every iteration.

    It takes no arguments, depends on nothing that changes but the hyperparameters, and returns a
    tensor or a structure of them. Hypergradients flow through it. A float32 problem calls it in
    float64 as well, for the interval. Outside a solve it is an ordinary function.
    """
    if not callable(function):
        raise TypeError(f"`derived` wraps a function, not a {type(function).__name__}.")
    kept: dict[bool, _Kept] = {}

    def current(wide: bool) -> _Kept:
        if wide not in kept or not kept[wide].is_current():
            kept.pop(wide, None)  # Free its graph before the next is built.
            kept[wide] = _computed(function)
        return kept[wide]

    @wraps(function)
    def cached() -> T:
        if not prepared.is_steady():
            return function()
        found = prepared.once((cached, wide := widening()), lambda: current(wide))
        with torch._C.DisableTorchFunction():
            if _versions(found.tensors) != found.versions:
                del kept[wide]
                raise ValueError(
                    f"The result of `{getattr(function, '__name__', 'derived')}` was changed in "
                    "place, but later calls share it. Write `a = a + b` for `a += b`."
                )
        result: T = found.result
        return result

    return cached


class _Kept(NamedTuple):
    result: Any
    tensors: list[Tensor]  # in the result
    versions: list[int]  # theirs
    leaves: list[Tensor]  # the trainable tensors that it was computed from
    leaf_values: list[Tensor]
    leaf_versions: list[int]
    epoch: int

    def is_current(self) -> bool:
        """Without a graph, nothing shows what it depends on, so it lasts for one solve only."""
        with torch._C.DisableTorchFunction():
            return (
                bool(self.leaves)
                and (self.epoch, self.leaf_versions) == (prepared.epoch(), _versions(self.leaves))
                and all(map(torch.equal, self.leaves, self.leaf_values))
            )


def _computed(function: Callable[[], Any]) -> _Kept:
    with torch.enable_grad():
        parts, structure = pytree.tree_flatten(function())
        with torch._C.DisableTorchFunction():
            places = [i for i, v in enumerate(parts) if isinstance(v, Tensor) and v.grad_fn]
            inner = [parts[i] for i in places]
            leaves = list({id(leaf): leaf for v in inner for leaf in leaves_of(v)}.values())
            for place, part in zip(places, inner and _Reusable.apply(inner, *leaves), strict=True):
                parts[place] = part
            tensors = [part for part in parts if isinstance(part, Tensor)]
            return _Kept(
                pytree.tree_unflatten(parts, structure),
                tensors,
                _versions(tensors),
                leaves,
                [leaf.detach().clone() for leaf in leaves],
                _versions(leaves),
                prepared.epoch(),
            )


def _versions(tensors: Sequence[Tensor]) -> list[int]:
    return [0 if tensor.is_inference() else tensor._version for tensor in tensors]


class _Reusable(torch.autograd.Function):
    """Stands for a graph that every chunk's backward pass goes through, and none uses up."""

    @staticmethod
    def forward(ctx: Any, results: list[Tensor], *leaves: Tensor) -> tuple[Tensor, ...]:
        ctx.results, ctx.leaves = results, leaves
        ctx.set_materialize_grads(False)
        return tuple(result.detach() for result in results)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor | None) -> tuple[Tensor | None, ...]:
        pairs = [(v, w) for v, w in zip(ctx.results, weights, strict=True) if w is not None]
        if not pairs:
            return (None,) * (1 + len(ctx.leaves))
        if nested := torch.is_grad_enabled():  # The weights' own graph must not be followed.
            outputs, used = zip(*pairs, strict=True)
        else:
            outputs, used = tuple(weighted(v, w) for v, w in pairs), None
        parts = torch.autograd.grad(outputs, ctx.leaves, used, True, nested, allow_unused=True)
        return None, *parts
