"""Doing the members of a group one after another, on this machine or in a cluster job.

The job's own process only supervises. Short runs that have no code of the user's share a *worker*
process, and every other run gets a process of its own. A failure ends the worker, and a new one
goes on with the next run, so nothing that a failed run leaves behind can reach another.
"""

import gc
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import NoReturn

from dstorm.base import stopping
from dstorm.base.errors import DstormError, Interrupted
from dstorm.jobs import records, state
from dstorm.jobs.planning.run_groups import can_share_process
from dstorm.jobs.processes.cluster_job import SUBMITTED_VARIABLE, Allocation, is_cluster_job
from dstorm.jobs.processes.fork_server.socket_folder import use_fork_server
from dstorm.jobs.processes.launch import STOPPED_STATUS

FROM_INPUT = "-"
"""In place of a job's path, this starts a worker, which reads paths from its standard input."""


def run_members(stage: str, job_result: Path, launcher: str, gpus: str) -> None:
    """Do each member of a group, or the only run of a cluster job."""
    record = records.load(stage, job_result.parent)
    assert isinstance(record, records.Run | records.RunGroup)
    results = record.results if isinstance(record, records.RunGroup) else [job_result]
    is_group = isinstance(record, records.RunGroup)
    on_cluster = is_cluster_job()
    allocation = Allocation(is_local=not on_cluster)
    if on_cluster:
        launcher = allocation.full_launcher(launcher, record.execution.threads)
        del os.environ[SUBMITTED_VARIABLE]  # or else each run would come back here
    members = {result: records.load(stage, result.parent) for result in results}
    for result, member in members.items():
        if isinstance(member, records.Run):
            state.restart_if_forced(result.parent, member)
    saved_before = _save_times(results)

    def command(path: str) -> list[str]:
        return [sys.executable, "-Pm", "dstorm.jobs", stage, path, launcher, gpus]

    waiting = [result for result in results if not result.exists()]
    sharing = [result for result in waiting if is_group and can_share_process(members[result])]
    with (
        stopping.requests.caught(),
        use_fork_server() if on_cluster and is_group else nullcontext(),
    ):
        _run_in_workers(sharing, command(FROM_INPUT), allocation)
        for result in waiting:
            if result in sharing or allocation.must_stop():
                continue
            # A single run's log is this job's own output already.
            with (result.parent / state.LOG).open("w") if is_group else nullcontext() as log:
                allocation.supervise(subprocess.Popen(command(str(result)), stdout=log, stderr=log))
            if allocation.must_stop() and not result.exists():
                state.update(result.parent, state="stopped")

    if unfinished := [result.parent for result in results if not result.exists()]:
        progressed = _save_times(results) != saved_before
        _requeue_or_fail(unfinished, allocation, progressed=progressed, is_group=is_group)
    if is_group:  # Snakemake looks for the rule's outputs in the group's folder
        for name in (job_result.name, "metrics.csv", "model.safetensors"):
            job_result.with_name(name).touch()


def _run_in_workers(results: list[Path], command: list[str], allocation: Allocation) -> None:
    """Start workers until every result has been tried."""
    while results and not allocation.must_stop():
        with tempfile.TemporaryFile(buffering=0) as queue:
            queue.write(b"".join(os.fsencode(result) + b"\n" for result in results))
            queue.seek(0)
            worker = subprocess.Popen(command, stdin=queue)
            allocation.supervise(worker)
            # The worker shares our position in the file, so this is what it has not taken.
            taken = len(results) - queue.read().count(b"\n")
        if not taken:
            return
        last = results[taken - 1]
        results = results[taken:]
        if last.exists():
            continue
        if allocation.must_stop() or worker.returncode == STOPPED_STATUS:
            state.update(last.parent, state="stopped")
            continue
        state.update(last.parent, state="failed")
        if worker.returncode < 0:
            number = signal.Signals(-worker.returncode)
            hint = ", perhaps for lack of memory" if number == signal.SIGKILL else ""
            _log_error(last.parent, f"killed by {number.name}{hint}")


def taken_from_input() -> Iterator[Path]:
    """In a worker: the result file of each job to do. All output then goes to that job's log."""
    with open(0, "rb", buffering=0, closefd=False) as queue:  # a buffer would take all lines
        while not stopping.requests.received and (line := queue.readline()):
            result = Path(os.fsdecode(line.removesuffix(b"\n")))
            sys.stdout.flush()
            with (result.parent / state.LOG).open("w") as log:
                os.dup2(log.fileno(), 1)
                os.dup2(log.fileno(), 2)
            yield result
            gc.collect()  # a cycle of references may hold the last run's data
            gc.freeze()  # so that the next collection looks only at what is new


def _requeue_or_fail(
    unfinished: list[Path], allocation: Allocation, progressed: bool, is_group: bool
) -> NoReturn:
    if stopping.requests.received:
        raise Interrupted("stopped on request: the same command goes on from the last checkpoint")
    if not allocation.must_stop():
        raise DstormError("failed: " + ", ".join(map(str, unfinished)))
    reason = "the time limit came before any progress"
    if progressed:
        allocation.requeue()
        reason = "the time ran out, and Slurm would not requeue the job"
    for folder in unfinished:
        state.update(folder, state="failed")
        if is_group:
            _log_error(folder, f"{reason}: raise execution.minutes")
    raise DstormError(f"{reason}: raise execution.minutes")


def _log_error(folder: Path, message: str) -> None:
    with (folder / state.LOG).open("a") as log:
        print(f"error: {message}", file=log)


def _save_times(results: list[Path]) -> dict[Path, int]:
    """When each of these results, and each checkpoint beside them, was written."""
    files = [file for result in results for file in (result, *state.checkpoints(result.parent))]
    return {file: file.stat().st_mtime_ns for file in files if file.exists()}
