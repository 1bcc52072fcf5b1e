"""Inside a cluster job: its runs one after another, and going on past its time limit."""

import os
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import cast

from dstorm.base import stopping
from dstorm.base.errors import DstormError, Interrupted
from dstorm.jobs import records, state
from dstorm.jobs.processes.fork_server.socket_folder import warm_jobs

SUBMITTED = "DSTORM_SUBMITTED"
WARNING_SECONDS, LAST_SECONDS = 120, 5
"""Before the limit: when a run is told to save (at most a quarter), and when we stop waiting."""


def is_submitted() -> bool:
    return SUBMITTED in os.environ


class Allocation:
    """What Slurm granted this job. Under any other scheduler, no limit is known."""

    def __init__(self) -> None:
        self.job, self.end, self.warning, self.has_gpus = (
            os.getenv("SLURM_JOB_ID"),
            1e18,
            0.0,
            False,
        )
        with suppress(OSError, subprocess.CalledProcessError):
            if self.job:
                facts = subprocess.check_output(
                    ["scontrol", "-o", "show", "job", self.job], text=True
                )
                self.has_gpus = bool(re.search(r"\b(TresPer\w+|\w*TRES)=\S*gpu", facts))
                used, limit = (_seconds(name, facts) for name in ("RunTime", "TimeLimit"))
                if limit:
                    self.end = time.monotonic() + limit - used
                    self.warning = min(WARNING_SECONDS, limit / 4)

    def left(self) -> float:
        return self.end - time.monotonic()

    def completed(self, launcher: str, threads: int) -> str:
        """srun does not inherit these from the job, and a profile need not name them."""
        words = shlex.split(launcher)
        if Path(words[0]).name != "srun":
            return launcher
        usual = ["--kill-on-bad-exit=1", f"--cpus-per-task={threads}"]
        usual += ["--gpus-per-task=1"] * (self.has_gpus and "gpu" not in launcher)
        return shlex.join([words[0], *usual, *words[1:]])

    def must_stop(self) -> bool:
        return bool(stopping.requests.received) or self.left() < self.warning

    def attend(self, process: subprocess.Popen) -> None:
        """Wait for a run, and tell it in time to save."""
        told = False
        while self.left() > LAST_SECONDS:
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.1)
                return
            if self.must_stop() and not told:
                process.send_signal(signal.SIGUSR1)
                told = True
        process.kill()

    def requeue(self) -> None:
        """This returns only if Slurm refuses."""
        print("out of time: the job goes back into the queue, to go on from here", flush=True)
        if not subprocess.run(["scontrol", "requeue", str(self.job)]).returncode:
            time.sleep(max(self.left(), 0) + 60)  # Slurm ends us


def _seconds(name: str, facts: str) -> int:
    found = re.search(rf"\b{name}=(?:(\d+)-)?(\d+):(\d+):(\d+)", facts)
    days, hours, minutes, seconds = map(int, found.groups("0")) if found else (0, 0, 0, 0)
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def work_through(stage: str, result: Path, launcher: str) -> None:
    """Do a run, or each run of a pack, in a process of its own."""
    record = records.stored(stage, result.parent)
    assert isinstance(record, records.Run | records.Pack)
    results = record.results if isinstance(record, records.Pack) else [result]
    packed, allocation = results != [result], Allocation()
    launcher = allocation.completed(launcher, record.execution.threads)
    os.environ.pop(SUBMITTED, None)
    for one in results:
        state.begin_afresh(one.parent, cast(records.Run, records.stored(stage, one.parent)))
    before = _work_done(results)
    with stopping.requests.caught(), warm_jobs() if packed else nullcontext():
        for one in results:
            if not one.exists() and not allocation.must_stop():
                with (one.parent / state.LOG).open("w") if packed else nullcontext() as log:
                    command = [sys.executable, "-Pm", "dstorm.jobs", stage, str(one), launcher]
                    allocation.attend(subprocess.Popen(command, stdout=log, stderr=log))
                if allocation.must_stop() and not one.exists():
                    state.note(one.parent, state="stopped")
    if missing := [one.parent for one in results if not one.exists()]:
        _give_up(missing, allocation, progressed=_work_done(results) != before, packed=packed)
    if packed:  # Snakemake looks for the rule's outputs
        for name in (result.name, "metrics.csv", "model.safetensors"):
            result.with_name(name).touch()


def _give_up(missing: list[Path], allocation: Allocation, progressed: bool, packed: bool) -> None:
    if stopping.requests.received:
        raise Interrupted("stopped on request: the same command goes on from the last checkpoint")
    if not allocation.must_stop():
        raise DstormError("failed: " + ", ".join(map(str, missing)))
    reason = "the time limit came before any progress"
    if progressed:
        allocation.requeue()
        reason = "the time ran out, and Slurm would not requeue the job"
    for folder in missing:
        state.note(folder, state="failed")
        if packed:
            with (folder / state.LOG).open("a") as log:
                print(f"error: {reason}: raise execution.minutes", file=log)
    raise DstormError(f"{reason}: raise execution.minutes")


def _work_done(results: list[Path]) -> dict[Path, int]:
    files = [file for one in results for file in (one, *state.checkpoints(one.parent))]
    return {file: file.stat().st_mtime_ns for file in files if file.exists()}
