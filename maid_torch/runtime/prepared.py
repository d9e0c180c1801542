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


class _Entry(NamedTuple):
    part: object
    value: Any
    tensors: list[Tensor]  # in the value
    versions: list[int]  # theirs
    has_graph: bool


class _Store(NamedTuple):
    values: dict[Hashable, _Entry]  # that may depend on θ
    constants: dict[Hashable, _Entry]


_store: ContextVar[_Store | None] = ContextVar("prepared", default=None)


@contextmanager
def steady(join: bool = False) -> Iterator[None]:
    """Promise that whoever changes a hyperparameter within this block calls :func:`forget`.

    It shares the constants of a block that is already open, and with ``join`` all its values.
    """
    outer = _store.get() or _Store({}, {})
    token = _store.set(outer if join else _Store({}, outer.constants))
    try:
        yield
    finally:
        _store.reset(token)


@contextmanager
def interrupted() -> Iterator[None]:
    """Run code of the user's, which may change anything, in the middle of a steady block."""
    for entries in _store.get() or ():
        entries.clear()
    token = _store.set(None)
    try:
        yield
    finally:
        _store.reset(token)


def forget() -> None:
    if store := _store.get():
        store.values.clear()


def cached(
    key: tuple[Hashable, ...],
    build: Callable[[], T],
    *,
    part: object = None,
    constant: bool = False,
    graph: bool | None = None,
) -> T:
    """Return ``build()``, which within a :func:`steady` block runs once for each ``key``.

    Args:
        key: What it is. Its first entry is named if the value is changed in place.
        build: Computes it.
        part: The samples that it is for. Only the latest is kept, so the memory is one chunk's.
        constant: Whether it does not depend on θ, and so outlasts :func:`forget`.
        graph: Whether to record its graph for later derivatives. By default, as the caller does.
    """
    if (store := _store.get()) is None:
        return build()
    entries = store.constants if constant else store.values
    entry = entries.get(key := (*key, graph))
    with torch._C.DisableTorchFunction():
        if entry and not (entry.part is part or (isinstance(part, slice) and entry.part == part)):
            del entries[key]  # Free its graph before the next is built.
            entry = None
        if entry and _versions(entry.tensors) != entry.versions:
            raise ValueError(
                f"The result of `{getattr(key[0], '__name__', 'derived')}` was changed in "
                "place, but later calls share it. Write `a = a + b` for `a += b`."
            )
    if entry is None:
        with torch.set_grad_enabled(torch.is_grad_enabled() if graph is None else graph):
            value = build()
        with torch._C.DisableTorchFunction():
            tensors = [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
            has_graph = any(tensor.grad_fn for tensor in tensors)
            entry = entries[key] = _Entry(part, value, tensors, _versions(tensors), has_graph)
    found: T = entry.value
    return found


def shares_graph() -> bool:
    """Whether a backward pass must leave its graph whole, since a kept value may be part of it."""
    store = _store.get()
    return store is not None and any(entry.has_graph for entry in store.values.values())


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
    def once() -> T:
        return cached((once, widening()), function, graph=True)

    return once
