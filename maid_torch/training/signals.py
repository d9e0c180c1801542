"""Stopping a run on a signal, even in mid-solve."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from maid_torch.outer.driver import Stop

INTERRUPTED = "interrupted"

_SIGNALS = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGHUP")


class Signals:
    """Notes signals, so that the solvers can stop at a safe point and the ranks together."""

    def __init__(self) -> None:
        self.received = self.by_hand = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        def note(number: int, frame: object) -> None:
            self.received, self.by_hand = True, number == signal.SIGINT

        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)):
                    # Under nohup, a closed terminal must stay harmless.
                    if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
                        stack.callback(signal.signal, number, signal.signal(number, note))
            yield

    def check(self, work: float) -> None:
        """Serve as a meter's ``watch``."""
        if self.received:
            raise Stop(INTERRUPTED)
