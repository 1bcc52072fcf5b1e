"""What the workflow tells `dstorm run`, which watches it from another process."""

import os
import signal
import threading
from pathlib import Path
from typing import NamedTuple, Self

from dstorm.base.io.files import read_json, write_json
from dstorm.base.io.text import one_line
from dstorm.jobs import state

NOTICE = "DSTORM_NOTICE"
"""The variable that names the file to tell it in."""
MOST_FAILURES = 10


class Watched(NamedTuple):
    """A job that this call is to do."""

    result: str
    title: str
    is_run: bool
    earlier: int | None
    """The time of a result that is to be replaced."""

    @classmethod
    def of(cls, result: Path, title: str, is_run: bool) -> Self:
        return cls(str(result), one_line(title), is_run, _time_of(result))

    def state(self, root: Path) -> state.State:
        found = state.read(root / self.result)
        stale = found.name == "done" and _time_of(root / self.result) == self.earlier
        return state.State("waiting") if stale else found


class Notice(NamedTuple):
    study: str
    jobs: list[Watched]
    notes: list[str]
    logs: list[str]

    @classmethod
    def read(cls, path: Path) -> Self:
        study, jobs, notes, logs = read_json(path)
        return cls(study, [Watched(*job) for job in jobs], notes, logs)


def _time_of(file: Path) -> int | None:
    try:
        return file.stat().st_mtime_ns
    except OSError:
        return None


def is_watched() -> bool:
    return NOTICE in os.environ


def publish(study: str, jobs: list[Watched], notes: list[str], logs: list[str]) -> None:
    if is_watched():
        write_json(Path(os.environ[NOTICE]), Notice(one_line(study), jobs, notes, logs))


def end_with_watcher() -> None:
    """The watcher holds our standard input open. If it is killed, stop as for Ctrl-C."""

    def wait(lifeline: int) -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGINT)

    if is_watched() and os.getpgrp() == os.getpid():
        threading.Thread(target=wait, args=[os.dup(0)], daemon=True).start()
        with Path(os.devnull).open() as nothing:
            os.dup2(nothing.fileno(), 0)


def failures(jobs: list[Watched], root: Path = Path()) -> list[str]:
    """Each failed job, with its error and its log, once Snakemake has ended."""
    failed, lines = [job for job in jobs if job.state(root).name in ("failed", "running")], []
    for job in failed[:MOST_FAILURES]:
        folder = (root / job.result).parent
        reason = one_line(state.last_words(folder)) or "it was killed"
        lines += [f"Failed: {job.title}", f"  {reason:.500}", f"  log: {folder / state.LOG}"]
    if len(failed) > MOST_FAILURES:
        lines.append(f"… and {len(failed) - MOST_FAILURES} more, which `dstorm status` lists")
    return lines
