"""What depends on the hyperparameters alone is prepared once, and not in every iteration."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

_store: ContextVar[dict[Hashable, Any] | None] = ContextVar("prepared", default=None)
_constants: ContextVar[dict[Hashable, Any] | None] = ContextVar("constants", default=None)
_epoch = 0


@contextmanager
def steady() -> Iterator[None]:
    """Promise that whoever changes a hyperparameter within this block calls :func:`forget`."""
    token = _store.set({})
    try:
        yield
    finally:
        _store.reset(token)


def is_steady() -> bool:
    return _store.get() is not None


def epoch() -> int:
    """Return a number that changes with each call of :func:`forget`."""
    return _epoch


def forget() -> None:
    global _epoch
    _epoch += 1
    if store := _store.get():
        store.clear()


def once(key: Hashable, build: Callable[[], T]) -> T:
    """Return ``build()``, which within a :func:`steady` block runs once for each ``key``."""
    if (store := _store.get()) is None:
        return build()
    if key not in store:
        store[key] = build()
    value: T = store[key]
    return value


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
    if (store := _constants.get()) is None:
        return once(key, build)
    if key not in store:
        store[key] = build()
    value: T = store[key]
    return value
