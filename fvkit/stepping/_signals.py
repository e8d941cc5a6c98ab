"""Holds back Ctrl-C and SIGTERM until a checkpoint has been written."""

import _thread
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from fvkit._mpi import SERIAL, Communicator

_GRACE_SECONDS = 0.25  # how long a signal waits for a step to end


class Deferral:
    """Notes a signal in place of acting on it, from `hold` until `deliver` or the end of a block.

    A second signal acts at once. Only the main thread gets signals, so elsewhere this does nothing.
    """

    def __init__(self, wanted: bool, comm: Communicator = SERIAL) -> None:
        self._comm = comm
        self._wanted = wanted and threading.current_thread() is threading.main_thread()
        self._handlers: dict[int, Any] = {}
        self._rescue: Callable[[], None] | None = None
        self._reminder: threading.Timer | None = None
        self._reminded = False
        self.pending: int | None = None

    def __enter__(self) -> "Deferral":
        return self

    def __exit__(self, *exception: object) -> None:
        self.deliver()

    @property
    def holding(self) -> bool:
        return bool(self._handlers)

    @property
    def may_cut_short(self) -> bool:
        """Ranks must stop at the same point, so they always finish their step."""
        return self.holding and self._comm.size == 1

    def came(self) -> bool:
        """Whether a signal has come to any rank. If so, it is pending on all."""
        number = int(self._comm.max(self.pending or 0)) if self._wanted else 0
        if number:
            self.pending = number
        return bool(number)

    def hold(self) -> None:
        if self._wanted and not self._handlers:
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._handlers[number] = signal.signal(number, self._note)

    @contextmanager
    def briefly(self, rescue: Callable[[], None]) -> Iterator[None]:
        """If this block keeps a signal waiting for long, call `rescue` and deliver it there."""
        self._rescue = rescue if self.may_cut_short else None
        try:
            yield
        finally:
            self._rescue = None

    def deliver(self) -> None:
        """Give the signals back to their own handlers, with any that has come meanwhile."""
        self._rescue = None
        if reminder := self._reminder:
            self._reminder = None
            reminder.cancel()
            reminder.join()  # so that it cannot reach the other handlers
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        if self.pending is not None:
            number, self.pending = self.pending, None
            signal.raise_signal(number)

    def _note(self, number: int, frame: object) -> None:
        if self._reminded:
            self._reminded = False
            if self._rescue:
                self._rescue()
                self.deliver()
        elif self.pending is None:
            self.pending, reminder = number, threading.Timer(_GRACE_SECONDS, self._remind, [number])
            reminder.start()
            self._reminder = reminder
        else:
            self.pending = number
            self.deliver()

    def _remind(self, number: int) -> None:
        """Have the main thread enter `_note` again, wherever it is."""
        if self.holding:
            self._reminded = True
            _thread.interrupt_main(signal.Signals(number))
