"""Stopping a run on a signal or at a deadline, even in mid-solve."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

INTERRUPTED = "interrupted"
TIME_LIMIT = "time limit"

_SIGNALS = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGHUP")


class Stop(Exception):
    """Ends training early. Its one argument is the run's status."""


class Stopper:
    """Notes signals, so that the solvers can stop at a safe point and the ranks together."""

    def __init__(self, minutes: float | None) -> None:
        self.deadline = math.inf if minutes is None else time.monotonic() + 60 * minutes
        self.signalled = self.by_hand = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        def note(number: int, frame: object) -> None:
            self.signalled, self.by_hand = True, number == signal.SIGINT

        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)):
                    # Under nohup, a closed terminal must stay harmless.
                    if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
                        stack.callback(signal.signal, number, signal.signal(number, note))
            yield

    def check_signals(self) -> None:
        if self.signalled:
            raise Stop(INTERRUPTED)

    def check(self) -> None:
        self.check_signals()
        if time.monotonic() > self.deadline:
            raise Stop(TIME_LIMIT)

    def seconds_left(self) -> float:
        return max(0.0, self.deadline - time.monotonic())
