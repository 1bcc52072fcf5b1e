"""Signals that ask a run to save and stop."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

OF_A_COMMAND = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)
"""The signals that stop a command or job. A library call stops on SIGTERM alone."""
IMPATIENT_SECONDS = 2
"""A Ctrl-C this long after the first request ends the process without saving. An earlier one may
be the same Ctrl-C again, since a launcher passes on what the terminal has already sent."""


class StopRequests:
    """Notes whether this process has been asked to stop."""

    def __init__(self) -> None:
        self.received = 0
        """The number of the first signal, or 0."""
        self._received_at = 0.0
        self._in_a_command = False

    def own_the_process(self) -> None:
        """A command stops on Ctrl-C and SIGUSR1 too. A library call leaves those to its caller."""
        self._in_a_command = True

    @contextmanager
    def caught(self, then: Callable[[], object] = lambda: None) -> Iterator[None]:
        """Within this block, note a signal and call `then`, instead of dying of it.

        In a command, a request that comes too late for one run still holds for the next.
        """

        def note(number: int, _: object) -> None:
            waited = time.monotonic() - self._received_at
            if self.received and number == signal.SIGINT and waited > IMPATIENT_SECONDS:
                raise KeyboardInterrupt
            if not self.received:
                self.received = number
                self._received_at = time.monotonic()
                then()

        if threading.current_thread() is not threading.main_thread():  # it cannot catch signals
            yield
            return
        numbers = OF_A_COMMAND if self._in_a_command else (signal.SIGTERM,)
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
            if not self._in_a_command:
                self.received = 0


requests = StopRequests()
