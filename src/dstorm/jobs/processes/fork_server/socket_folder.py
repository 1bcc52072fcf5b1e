"""Turning the fork server on, by making the folder for its socket. Only its user can enter it."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dstorm.jobs.processes.fork_server.client import FOLDER_VARIABLE, OWNER_PIPE

LONGEST_PATH = 70
"""The limit for the temporary folder's path, since a socket's address holds about 100 bytes."""


@contextmanager
def use_fork_server() -> Iterator[None]:
    """Jobs that this process starts in the block are forked. No server outlives the process."""
    is_short = len(os.fsencode(tempfile.gettempdir())) < LONGEST_PATH
    with tempfile.TemporaryDirectory(
        prefix="dstorm-", dir=None if is_short else "/tmp", ignore_cleanup_errors=True
    ) as folder:
        os.mkfifo(Path(folder, OWNER_PIPE))
        with Path(folder, OWNER_PIPE).open("r+b", buffering=0):
            os.environ[FOLDER_VARIABLE] = folder
            try:
                yield
            finally:
                os.environ.pop(FOLDER_VARIABLE, None)
