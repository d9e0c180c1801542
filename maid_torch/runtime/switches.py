"""PyTorch's switches belong to the process, so all threads' solves hold them together."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

Change = Callable[[ExitStack], None]
"""Sets some switches, and pushes what sets them back."""

_lock = threading.Lock()
_undo = ExitStack()
_made: set[Change] = set()
_holders = 0


@contextmanager
def deterministic(on: bool) -> Iterator[None]:
    """Choose deterministic kernels, or stop doing so, and warn of an operator that has none.

    ``torch.use_deterministic_algorithms`` would take seconds to import the compiler as well.
    """
    before = torch.get_deterministic_debug_mode()
    torch.set_deterministic_debug_mode("warn" if on else "default")
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(before)


def put_rows(store: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    """Copy rows to distinct places. Deterministic mode would sort those, in case some repeat."""
    if not torch.are_deterministic_algorithms_enabled():
        return store.index_copy_(0, index, rows)
    with deterministic(False):
        return store.index_copy_(0, index, rows)


@contextmanager
def holding(*changes: Change) -> Iterator[None]:
    """Make those changes that are not in force. The last block to end takes them all back."""
    global _holders
    try:
        with _lock:
            _holders += 1
            for change in changes:
                if change not in _made:
                    change(_undo)
                    _made.add(change)
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _made.clear()
                _undo.close()
