"""Inside a cluster job: what it was granted, and going on past its time limit.

Shortly before the limit, the current run is told to save. The job then puts itself back in Slurm's
queue, provided that it has made some progress.
"""

import os
import re
import shlex
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from dstorm.base import stopping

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
    """What Slurm granted this job. Under any other scheduler, no limit is known.

    A job that `is_local` has none either, even if the user's shell lies in an allocation.
    """

    def __init__(self, is_local: bool = False) -> None:
        self._job_id = None if is_local else os.getenv("SLURM_JOB_ID")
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
        if self._deadline == _NO_DEADLINE:  # polling would add a pause to every short run
            with stopping.requests.caught(lambda: process.send_signal(signal.SIGUSR1)):
                if self.must_stop():
                    process.send_signal(signal.SIGUSR1)
                process.wait()
            return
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
