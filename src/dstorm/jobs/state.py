"""A job's state and progress, kept in its folder for `dstorm run` and `dstorm status` to read.

A job that is running holds a lock, and keeps `state.json` up to date. If that file says "running"
and the lock is free, the job was killed.
"""

import fcntl
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from dstorm.base.errors import Interrupted
from dstorm.base.io.files import locked, write_text

if TYPE_CHECKING:
    from dstorm.jobs.records import Run

FILE = "state.json"
LOG = "log.txt"
CHECKPOINT = "checkpoint.safetensors"
_LOCK = ".running"
_FORCED_BY = ".forced"
SILENT_SECONDS = 300
"""Another machine's lock may be invisible, so its job counts as running this long after a write."""


class State(NamedTuple):
    name: Literal["done", "running", "stopped", "failed", "waiting"]
    spent: float = 0.0
    """The share of its budget that a run has used, from 0 to 1."""
    loss: float | None = None


def update(folder: Path, **fields: Any) -> None:
    """Change state.json. It is only for display, so this neither waits for the disk nor fails."""
    scratch = folder / f".{FILE}.{os.getpid()}"
    with suppress(OSError):
        stored = _stored_fields(folder) | {"format": 1, "host": os.uname().nodename}
        scratch.write_text(json.dumps(stored | fields))
        scratch.replace(folder / FILE)


def _stored_fields(folder: Path) -> dict[str, Any]:
    try:
        return json.loads((folder / FILE).read_bytes())
    except (OSError, ValueError):
        return {}


@contextmanager
def running(folder: Path) -> Iterator[None]:
    """Mark the job as running during the block, and as stopped or failed if the block raises."""
    with locked(folder / _LOCK):
        update(folder, state="running")
        try:
            yield
        except BaseException as error:
            stopped = isinstance(error, Interrupted | KeyboardInterrupt)
            update(folder, state="stopped" if stopped else "failed")
            raise
        (folder / FILE).unlink(missing_ok=True)


def read(result: Path) -> State:
    """The state of the job that has this result file."""
    if result.exists():
        return State("done", 1.0)
    fields = _stored_fields(result.parent)
    name = fields.get("state", "waiting")
    if name == "running" and not _is_alive(result.parent, fields):
        name = "done" if result.exists() else "failed"  # it may have finished just now
    return State(name, fields.get("spent", 0.0), fields.get("loss"))


def _is_alive(folder: Path, fields: dict[str, Any]) -> bool:
    with suppress(OSError), (folder / _LOCK).open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        if fields["host"] == os.uname().nodename:
            return False
    with suppress(OSError):
        return time.time() - (folder / FILE).stat().st_mtime < SILENT_SECONDS
    return False


def log_summary(folder: Path) -> str:
    """The first error in a job's log, or else its last line."""
    try:
        lines = (folder / LOG).read_text("utf-8", "replace").strip().splitlines()
    except OSError:
        return ""
    for number, line in enumerate(lines):
        if line.startswith("error: "):
            return line.removeprefix("error: ")
        if line.startswith("Traceback"):  # the exception follows the indented frames
            return next((later for later in lines[number + 1 :] if not later.startswith(" ")), line)
    return lines[-1] if lines else ""


def checkpoints(folder: Path) -> list[Path]:
    """The checkpoints in a job's folder. A tuning candidate has one for each seed."""
    return [*folder.glob(CHECKPOINT), *folder.glob(f"seed*/{CHECKPOINT}")]


def restart_if_forced(folder: Path, run: "Run") -> None:
    """Delete a forced run's work, but only once, so that it still resumes after a requeue."""
    marker = folder / _FORCED_BY
    if run.forced and not (marker.exists() and marker.read_text() == run.forced):
        for path in (folder / run.result, *checkpoints(folder)):
            path.unlink(missing_ok=True)
        write_text(marker, run.forced)
