"""Signals that ask a run to save and stop."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

OF_A_COMMAND = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)
IMPATIENT_SECONDS = 2
"""A Ctrl-C this long after the first request ends the process unsaved. Sooner, it may be an echo,
since a launcher passes on what the terminal has sent to its ranks already."""


class StopRequests:
    def __init__(self) -> None:
        self.received = 0
        """The number of the first signal, or 0."""
        self._received_at, self._in_a_command = 0.0, False

    def own_the_process(self) -> None:
        """A command stops on Ctrl-C and SIGUSR1 too. A library call leaves those to its caller."""
        self._in_a_command = True

    @contextmanager
    def caught(self, then: Callable[[], object] = lambda: None) -> Iterator[None]:
        """Note a request instead of dying of it. In a command, one that comes too late for this
        run holds for the next."""

        def note(number: int, _: object) -> None:
            waited = time.monotonic() - self._received_at
            if self.received and number == signal.SIGINT and waited > IMPATIENT_SECONDS:
                raise KeyboardInterrupt
            if not self.received:
                self.received, self._received_at = number, time.monotonic()
                then()

        if threading.current_thread() is not threading.main_thread():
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
