"""How a job is doing, as its folder tells: for the job to note, and for others to read."""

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

FILE, LOG, CHECKPOINT = "state.json", "log.txt", "checkpoint.safetensors"
_LOCK, _FORCED = ".running", ".forced"
SILENT_SECONDS = 300
"""Where another machine's locks cannot be seen, its job counts as running for this long."""


class State(NamedTuple):
    name: Literal["done", "running", "stopped", "failed", "waiting"]
    spent: float = 0.0
    """The share of its budget."""
    loss: float | None = None


def note(folder: Path, **facts: Any) -> None:
    """A note is only a courtesy, so it is not worth waiting for the disk, or failing for."""
    scratch = folder / f".{FILE}.{os.getpid()}"
    with suppress(OSError):
        known = _noted(folder) | {"format": 1, "host": os.uname().nodename}
        scratch.write_text(json.dumps(known | facts))
        scratch.replace(folder / FILE)


def _noted(folder: Path) -> dict[str, Any]:
    try:
        return json.loads((folder / FILE).read_bytes())
    except (OSError, ValueError):
        return {}


@contextmanager
def running(folder: Path) -> Iterator[None]:
    with locked(folder / _LOCK):
        note(folder, state="running")
        try:
            yield
        except BaseException as error:
            stopped = isinstance(error, Interrupted | KeyboardInterrupt)
            note(folder, state="stopped" if stopped else "failed")
            raise
        (folder / FILE).unlink(missing_ok=True)


def read(result: Path) -> State:
    folder = result.parent
    if result.exists():
        return State("done", 1.0)
    noted = _noted(folder)
    name = noted.get("state", "waiting")
    if name == "running" and not _alive(folder, noted):
        name = "done" if result.exists() else "failed"
    return State(name, noted.get("spent", 0.0), noted.get("loss"))


def _alive(folder: Path, noted: dict[str, Any]) -> bool:
    with suppress(OSError), (folder / _LOCK).open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        if noted["host"] == os.uname().nodename:
            return False
    with suppress(OSError):
        return time.time() - (folder / FILE).stat().st_mtime < SILENT_SECONDS
    return False


def last_words(folder: Path) -> str:
    """The first error in a job's log, or else its last line."""
    try:
        lines = (folder / LOG).read_text("utf-8", "replace").strip().splitlines()
    except OSError:
        return ""
    for number, line in enumerate(lines):
        if line.startswith("error: "):
            return line.removeprefix("error: ")
        if line.startswith("Traceback"):
            return next((one for one in lines[number + 1 :] if not one.startswith(" ")), line)
    return lines[-1] if lines else ""


def checkpoints(folder: Path) -> list[Path]:
    return [*folder.glob(CHECKPOINT), *folder.glob(f"seed*/{CHECKPOINT}")]


def begin_afresh(folder: Path, run: "Run") -> None:
    """Drop a forced run's work, but only once, so that it still resumes after a requeue."""
    marker = folder / _FORCED
    if run.forced and not (marker.exists() and marker.read_text() == run.forced):
        for path in (folder / run.result, *checkpoints(folder)):
            path.unlink(missing_ok=True)
        write_text(marker, run.forced)
