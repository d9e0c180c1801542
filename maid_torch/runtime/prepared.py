"""The one cache of what does not depend on x, and so need not be computed in every iteration.

A user's function may read anything: a buffer, a frozen parameter, a variable that is bound anew.
Nothing shows that all of that is unchanged, except that none of the user's other code has run. So a
value is kept within one :func:`steady` block, and never across a return to the user or a call of
their closure.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from maid_torch.runtime.precision import widening

T = TypeVar("T")

_store: ContextVar[dict[Hashable, Any] | None] = ContextVar("prepared", default=None)
_constants: ContextVar[dict[Hashable, Any] | None] = ContextVar("constants", default=None)


@contextmanager
def steady(join: bool = False) -> Iterator[None]:
    """Promise that whoever changes a hyperparameter within this block calls :func:`forget`.

    With ``join``, the block shares the values of one that is already open.
    """
    store = _store.get() if join else None
    token = _store.set({} if store is None else store)
    try:
        yield
    finally:
        _store.reset(token)


@contextmanager
def interrupted() -> Iterator[None]:
    """Run code of the user's, which may change anything, in the middle of a steady block."""
    forget()
    token = _store.set(None)
    try:
        yield
    finally:
        _store.reset(token)


def forget() -> None:
    if store := _store.get():
        store.clear()


def once(key: Hashable, build: Callable[[], T]) -> T:
    """Return ``build()``, which within a :func:`steady` block runs once for each ``key``."""
    return _looked_up(_store.get(), key, build)


@contextmanager
def keeping_constants() -> Iterator[None]:
    """Let what :func:`constant` builds last for this whole block, however θ changes."""
    token = _constants.set({})
    try:
        yield
    finally:
        _constants.reset(token)


def constant(key: Hashable, build: Callable[[], T]) -> T:
    """Like :func:`once`, for what does not depend on the hyperparameters at all."""
    store = _constants.get()
    return _looked_up(_store.get() if store is None else store, key, build)


def _looked_up(store: dict[Hashable, Any] | None, key: Hashable, build: Callable[[], T]) -> T:
    if store is None:
        return build()
    if key not in store:
        store[key] = build()
    value: T = store[key]
    return value


class _Shared(NamedTuple):
    part: object
    result: Any
    tensors: list[Tensor]  # in the result
    versions: list[int]  # theirs
    has_graph: bool


def shared(
    function: Callable[..., Any],
    kind: Hashable,
    part: object,
    build: Callable[[], T],
    graph: bool = True,
) -> T:
    """Return ``build()``, the result of a user's function, with its ``graph``.

    Within a :func:`steady` block one result is kept for each ``function`` and ``kind`` of call:
    that for the latest ``part`` of the samples. So the memory is that of one chunk.
    """
    if (store := _store.get()) is None:
        return build()
    kept: _Shared | None = store.get(key := (function, kind, graph))
    with torch._C.DisableTorchFunction():
        if kept and not (kept.part is part or (isinstance(part, slice) and kept.part == part)):
            kept = store[key] = None  # Free its graph before the next is built.
        if kept and _versions(kept.tensors) != kept.versions:
            raise ValueError(
                f"The result of `{getattr(function, '__name__', 'derived')}` was changed in "
                "place, but later calls share it. Write `a = a + b` for `a += b`."
            )
    if kept is None:
        with torch.set_grad_enabled(graph):
            value = build()
        with torch._C.DisableTorchFunction():
            tensors = [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
            has_graph = any(tensor.grad_fn for tensor in tensors)
            kept = store[key] = _Shared(part, value, tensors, _versions(tensors), has_graph)
    result: T = kept.result
    return result


def shares_graph() -> bool:
    """Whether a backward pass must leave its graph whole, since a kept value may be part of it."""
    kept = (_store.get() or {}).values()
    return any(isinstance(value, _Shared) and value.has_graph for value in kept)


def _versions(tensors: list[Tensor]) -> list[int]:
    return [0 if tensor.is_inference() else tensor._version for tensor in tensors]


def derived(function: Callable[[], T]) -> Callable[[], T]:
    """Return ``function`` such that it runs once in a solve, and not in every iteration.

    It takes no arguments and returns a tensor or a structure of them. Hypergradients flow through
    it. A float32 problem calls it in float64 as well, for the interval. Nothing is kept from one
    solve to the next, and outside a solve it is an ordinary function.

    Example:
        >>> log_width, points = torch.zeros((), requires_grad=True), torch.randn(50, 2)
        >>> kernel = derived(lambda: (-torch.cdist(points, points) / log_width.exp()).exp())
        >>> kernel().shape
        torch.Size([50, 50])
    """
    if not callable(function):
        raise TypeError(f"`derived` wraps a function, not a {type(function).__name__}.")

    @wraps(function)
    def cached() -> T:
        return shared(cached, widening(), None, function)

    return cached
