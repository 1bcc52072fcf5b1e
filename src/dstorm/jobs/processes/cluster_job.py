"""Inside a cluster job: doing its runs one after another, and going on past its time limit.

Shortly before the limit, the current run is told to save. The job then puts itself back in Slurm's
queue, provided that it has made some progress.
"""

import os
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import NoReturn, cast

from dstorm.base import stopping
from dstorm.base.errors import DstormError, Interrupted
from dstorm.jobs import records, state
from dstorm.jobs.processes.fork_server.socket_folder import use_fork_server

SUBMITTED_VARIABLE = "DSTORM_SUBMITTED"
SAVE_SECONDS = 120
"""A run is told to save this long before the limit, or a quarter of the limit if that is less."""
KILL_SECONDS = 5
"""A run is killed this long before the limit, which leaves time to requeue the job."""
_NO_DEADLINE = 1e18


def is_cluster_job() -> bool:
    """Whether Snakemake submitted this process to a cluster."""
    return SUBMITTED_VARIABLE in os.environ


class Allocation:
    """What Slurm granted this job. Under any other scheduler, no limit is known."""

    def __init__(self) -> None:
        self._job_id = os.getenv("SLURM_JOB_ID")
        facts = ""
        if self._job_id:
            with suppress(OSError, subprocess.CalledProcessError):
                query = ["scontrol", "-o", "show", "job", self._job_id]
                facts = subprocess.check_output(query, text=True)
        self.has_gpus = bool(re.search(r"\b(TresPer\w+|\w*TRES)=\S*gpu", facts))
        limit = _duration("TimeLimit", facts)
        started = time.monotonic() - _duration("RunTime", facts)
        self._deadline = started + limit if limit else _NO_DEADLINE
        self._save_seconds = min(SAVE_SECONDS, limit / 4)

    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def full_launcher(self, launcher: str, threads: int) -> str:
        """Add the options that srun does not inherit from the job, so a profile need not."""
        program, *arguments = shlex.split(launcher)
        if Path(program).name != "srun":
            return launcher
        options = ["--kill-on-bad-exit=1", f"--cpus-per-task={threads}"]
        if self.has_gpus and "gpu" not in launcher:
            options.append("--gpus-per-task=1")
        return shlex.join([program, *options, *arguments])

    def must_stop(self) -> bool:
        return bool(stopping.requests.received) or self.seconds_left() < self._save_seconds

    def supervise(self, process: subprocess.Popen) -> None:
        """Wait for a run, and tell it in time to save."""
        told_to_save = False
        while self.seconds_left() > KILL_SECONDS:
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.1)
                return
            if self.must_stop() and not told_to_save:
                process.send_signal(signal.SIGUSR1)
                told_to_save = True
        process.kill()

    def requeue(self) -> None:
        """Put this job back in the queue. This returns only if Slurm refuses."""
        print("out of time: the job goes back into the queue, to go on from here", flush=True)
        if subprocess.run(["scontrol", "requeue", str(self._job_id)]).returncode == 0:
            time.sleep(max(self.seconds_left(), 0) + 60)  # Slurm ends this process meanwhile


def _duration(field: str, facts: str) -> int:
    """The seconds in a field of scontrol's output, such as TimeLimit=1-12:00:00; or else 0."""
    found = re.search(rf"\b{field}=(?:(\d+)-)?(\d+):(\d+):(\d+)", facts)
    if not found:
        return 0
    days, hours, minutes, seconds = map(int, found.groups("0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def run_in_allocation(stage: str, job_result: Path, launcher: str) -> None:
    """Do a run, or each run of a group, in a process of its own."""
    record = records.load(stage, job_result.parent)
    assert isinstance(record, records.Run | records.RunGroup)
    results = record.results if isinstance(record, records.RunGroup) else [job_result]
    is_group = isinstance(record, records.RunGroup)
    allocation = Allocation()
    launcher = allocation.full_launcher(launcher, record.execution.threads)
    os.environ.pop(SUBMITTED_VARIABLE, None)  # or else each run would come back here
    for result in results:
        run = cast(records.Run, records.load(stage, result.parent))
        state.restart_if_forced(result.parent, run)
    saved_before = _save_times(results)

    with stopping.requests.caught(), use_fork_server() if is_group else nullcontext():
        for result in results:
            if result.exists() or allocation.must_stop():
                continue
            command = [sys.executable, "-Pm", "dstorm.jobs", stage, str(result), launcher]
            # A single run's log is this job's own output already.
            with (result.parent / state.LOG).open("w") if is_group else nullcontext() as log:
                allocation.supervise(subprocess.Popen(command, stdout=log, stderr=log))
            if allocation.must_stop() and not result.exists():
                state.update(result.parent, state="stopped")

    if unfinished := [result.parent for result in results if not result.exists()]:
        progressed = _save_times(results) != saved_before
        _requeue_or_fail(unfinished, allocation, progressed=progressed, is_group=is_group)
    if is_group:  # Snakemake looks for the rule's outputs in the group's folder
        for name in (job_result.name, "metrics.csv", "model.safetensors"):
            job_result.with_name(name).touch()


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
            with (folder / state.LOG).open("a") as log:
                print(f"error: {reason}: raise execution.minutes", file=log)
    raise DstormError(f"{reason}: raise execution.minutes")


def _save_times(results: list[Path]) -> dict[Path, int]:
    """When each of these results, and each checkpoint beside them, was written."""
    files = [file for result in results for file in (result, *state.checkpoints(result.parent))]
    return {file: file.stat().st_mtime_ns for file in files if file.exists()}
