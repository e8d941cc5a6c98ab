"""Holds back Ctrl-C and SIGTERM until a checkpoint has been written."""

import signal
import threading
from typing import Any


class Deferral:
    """Notes a signal in place of acting on it, from `hold` until `deliver` or the end of a block.

    A second signal acts at once. Only the main thread gets signals, so elsewhere this does nothing.
    """

    def __init__(self, wanted: bool) -> None:
        self._wanted = wanted and threading.current_thread() is threading.main_thread()
        self._handlers: dict[int, Any] = {}
        self.pending: int | None = None

    def __enter__(self) -> "Deferral":
        return self

    def __exit__(self, *exception: object) -> None:
        self.deliver()

    def hold(self) -> None:
        if self._wanted and not self._handlers:
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._handlers[number] = signal.signal(number, self._note)

    def deliver(self) -> None:
        """Give the signals back to their own handlers, with any that has come meanwhile."""
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        if self.pending is not None:
            number, self.pending = self.pending, None
            signal.raise_signal(number)

    def _note(self, number: int, frame: object) -> None:
        repeated, self.pending = self.pending is not None, number
        if repeated:
            self.deliver()
