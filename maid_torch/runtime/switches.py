"""PyTorch's switches belong to the process, so all threads' solves hold them together."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Change = Callable[[ExitStack], None]
"""Sets some switches, and pushes what sets them back."""

_lock = threading.Lock()
_undo = ExitStack()
_made: set[Change] = set()
_holders = 0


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
