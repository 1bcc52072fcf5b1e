"""Having the checks made, each time in other processes: a fault may crash or hang them."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from dstorm.base.errors import DstormError
from dstorm.cli.doctor.findings import Finding, last_lines, stored
from dstorm.jobs.processes.launch import local_launcher, run_ranks
from dstorm.jobs.shipped import ROOT, find_profile
from dstorm.jobs.stages.environment import describe_machine

RANKS, SECONDS = 2, 180
_CHECKS = ["-m", "dstorm.cli.doctor"]
_MATCHING = (
    "the launcher must belong to mpi4py's MPI library. On one machine: `pip install mpi4py mpich`."
    " On a cluster: `pip uninstall mpich`, load the site's MPI, and set the profile's `launcher`"
    " to `srun --mpi=pmi2` for MPICH or `srun --mpi=pmix` for Open MPI"
)


def visit(profile: str | None, extra: list[str]) -> Iterator[Finding]:
    """`extra` is for Snakemake, which submits the job."""
    if extra and not profile:
        raise DstormError(f"{extra[0]} would go to Snakemake, which only --profile starts")
    chosen = find_profile(profile) if profile else None
    yield from (Finding("", *fact) for fact in describe_machine().items())
    # A cluster's nodes see the working folder, and seldom this machine's temporary one.
    here = Path.cwd() if os.access(".", os.W_OK) else None
    with TemporaryDirectory(prefix=".dstorm-doctor-", dir=here) as name:
        folder = Path(name)
        if chosen:
            yield from in_a_job(folder, chosen, extra)
        else:
            yield from in_one_process(folder)
            yield from on_ranks(folder, "auto")


def in_one_process(folder: Path) -> list[Finding]:
    def start(notes: Path, **streams: Any) -> int:
        command = [sys.executable, "-P", *_CHECKS, "examine", str(notes), "1"]
        return subprocess.run(command, timeout=SECONDS, **streams).returncode

    return _outcome(folder / "alone", "one process", start, "install PyTorch and dstorm afresh")


def on_ranks(folder: Path, launcher: str) -> list[Finding]:
    subject = f"{RANKS} ranks against one"
    if not find_spec("mpi4py") and launcher == "auto":
        return [Finding("skipped", subject, "there is no MPI: `pip install mpi4py mpich`")]
    try:
        fact = Finding("", "launcher", local_launcher() if launcher == "auto" else launcher)
    except DstormError:
        return [Finding("FAILED", subject, "there is mpi4py, but no mpiexec", _MATCHING)]

    def start(notes: Path, **streams: Any) -> int:
        arguments = [*_CHECKS, "examine", str(notes), str(RANKS)]
        return run_ranks(launcher, RANKS, arguments, timeout=SECONDS, **streams)

    return [fact, *_outcome(folder / "ranks", f"{RANKS} ranks", start, _MATCHING)]


def in_a_job(folder: Path, profile: Path, extra: list[str]) -> list[Finding]:
    def start(notes: Path, stdout: IO[bytes], stderr: IO[bytes]) -> int:
        command = [sys.executable, "-Pm", "snakemake", f"--directory={folder}", "--retries=0"]
        command += [f"--snakefile={ROOT / 'workflow' / 'doctor.smk'}", f"--profile={profile}"]
        command += ["--quiet=rules", "--show-failed-logs", *extra]
        return subprocess.run(command, stdout=stdout, stderr=stderr).returncode

    print("Waiting for a job of the profile …", file=sys.stderr, flush=True)
    remedy = "set the account and the partition in a copy of the profile, as docs/clusters.md says"
    return _outcome(folder / "job", "the profile's job", start, remedy)


def _outcome(name: Path, subject: str, start: Callable[..., int], remedy: str) -> list[Finding]:
    """The status is not enough: mpiexec.gforker ends with 0 after a rank is killed."""
    notes, log = name.with_suffix(".jsonl"), name.with_suffix(".log")
    try:
        with log.open("wb") as output:
            fault = f"ended early, with status {start(notes, stdout=output, stderr=output)}"
    except subprocess.TimeoutExpired:
        fault = f"did not end within {SECONDS} s"
    except DstormError as error:
        fault = str(error)
    if notes.with_suffix(".done").exists():
        return stored(notes)
    return [*stored(notes), Finding("FAILED", subject, fault + last_lines(log), remedy)]
