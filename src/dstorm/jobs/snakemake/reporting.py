"""What the workflow tells `dstorm run`, which watches it from another process.

`dstorm run` names a file in an environment variable. Before the first job, the workflow writes a
`JobList` there. From then on, `dstorm run` reads each job's state from the job's own folder.
"""

import os
import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

from dstorm.base.io.files import read_json, write_json
from dstorm.base.io.text import one_line
from dstorm.jobs import state

if TYPE_CHECKING:  # `dstorm run` starts sooner without it
    from dstorm.jobs.planning.job import Job

JOB_LIST_VARIABLE = "DSTORM_JOB_LIST"
MAX_FAILURES_SHOWN = 10


class WatchedJob(NamedTuple):
    """A job that this invocation of Snakemake is to do."""

    result: str
    title: str
    is_run: bool
    old_result_time: int | None
    """When its result was written, if it has one already that is to be replaced."""
    size: float = 1.0
    """A run's budget times its seeds."""
    problem: str = ""
    """Equal for runs whose sizes can be compared."""
    method: str = ""

    @classmethod
    def of(cls, job: "Job") -> Self:
        title = one_line(job.title())
        return cls(str(job.result), title, job.is_run(), _modified_at(job.result), *job.workload())

    def state(self, root: Path) -> state.State:
        """`root` is the folder that Snakemake works in."""
        current = state.read(root / self.result)
        is_old = current.name == "done" and _modified_at(root / self.result) == self.old_result_time
        return state.State("waiting") if is_old else current


class JobList(NamedTuple):
    study: str
    jobs: list[WatchedJob]
    notes: list[str]
    """Lines to show the user at the start."""
    logs: list[str]
    """Snakemake's own log files."""

    @classmethod
    def read(cls, path: Path) -> Self:
        study, jobs, notes, logs = read_json(path)
        return cls(study, [WatchedJob(*job) for job in jobs], notes, logs)


def _modified_at(file: Path) -> int | None:
    try:
        return file.stat().st_mtime_ns
    except OSError:
        return None


def is_watched() -> bool:
    """Whether `dstorm run` started this Snakemake and shows its progress."""
    return JOB_LIST_VARIABLE in os.environ


def publish(study: str, jobs: list[WatchedJob], notes: list[str], logs: list[str]) -> None:
    if is_watched():
        write_json(Path(os.environ[JOB_LIST_VARIABLE]), JobList(one_line(study), jobs, notes, logs))


def stop_if_watcher_dies() -> None:
    """`dstorm run` holds our standard input open. If that closes, stop as for Ctrl-C."""

    def wait_and_stop(pipe: int) -> None:
        os.read(pipe, 1)
        os.killpg(0, signal.SIGINT)

    leads_process_group = os.getpgrp() == os.getpid()
    if is_watched() and leads_process_group:
        threading.Thread(target=wait_and_stop, args=[os.dup(0)], daemon=True).start()
        with Path(os.devnull).open() as nothing:
            os.dup2(nothing.fileno(), 0)


def failures(jobs: list[WatchedJob], root: Path = Path()) -> list[str]:
    """Lines that name each failed job, with its error and its log, once Snakemake has ended."""
    failed = [job for job in jobs if job.state(root).name in ("failed", "running")]
    lines = []
    for job in failed[:MAX_FAILURES_SHOWN]:
        folder = (root / job.result).parent
        reason = one_line(state.log_summary(folder)) or "it was killed"
        lines += [f"Failed: {job.title}", f"  {reason:.500}", f"  log: {folder / state.LOG}"]
    if len(failed) > MAX_FAILURES_SHOWN:
        lines.append(f"… and {len(failed) - MAX_FAILURES_SHOWN} more, which `dstorm status` lists")
    return lines
