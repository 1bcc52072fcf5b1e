"""The servers' folder, which only its user can enter, and the lifeline that they end with."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dstorm.jobs.processes.fork_server.client import HOME, LIFELINE

LONGEST_PATH = 70
"""A socket's address holds about 100 bytes."""


@contextmanager
def warm_jobs() -> Iterator[None]:
    """Jobs that this process starts in the block are forked. No server outlives the process."""
    short = len(os.fsencode(tempfile.gettempdir())) < LONGEST_PATH
    with tempfile.TemporaryDirectory(
        prefix="dstorm-", dir=None if short else "/tmp", ignore_cleanup_errors=True
    ) as home:
        os.mkfifo(Path(home, LIFELINE))
        with Path(home, LIFELINE).open("r+b", buffering=0):
            os.environ[HOME] = home
            try:
                yield
            finally:
                os.environ.pop(HOME, None)
