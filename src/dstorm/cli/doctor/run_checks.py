"""Starting the doctor's checks, always in other processes: a fault may crash or hang them."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from dstorm.base.errors import DstormError
from dstorm.cli.doctor.findings import TORCH_REMEDY, Finding, last_lines, read_findings
from dstorm.jobs.processes.launch import local_launcher, run_ranks
from dstorm.jobs.shipped import ROOT, find_profile
from dstorm.jobs.stages.environment import describe_machine

RANKS = 2
TIMEOUT_SECONDS = 180
_CHECKS = ["-m", "dstorm.cli.doctor"]
_LAUNCHER_REMEDY = (
    "the launcher must belong to mpi4py's MPI library. On one machine: `pip install mpi4py mpich`."
    " On a cluster: `pip uninstall mpich`, load the site's MPI, and set the profile's `launcher`"
    " to `srun --mpi=pmi2` for MPICH or `srun --mpi=pmix` for Open MPI"
)


def run_checks(profile: str | None, extra: list[str]) -> Iterator[Finding]:
    """Check this machine, or a job of the `profile`. `extra` is for Snakemake, which submits it."""
    if extra and not profile:
        raise DstormError(f"{extra[0]} would go to Snakemake, which only --profile starts")
    profile_folder = find_profile(profile) if profile else None
    yield from (Finding("", *fact) for fact in describe_machine().items())
    # A cluster's nodes see the working folder, and seldom this machine's temporary one.
    parent = Path.cwd() if os.access(".", os.W_OK) else None
    with TemporaryDirectory(prefix=".dstorm-doctor-", dir=parent) as name:
        folder = Path(name)
        if profile_folder:
            yield from in_cluster_job(folder, profile_folder, extra)
        else:
            yield from in_one_process(folder)
            yield from on_ranks(folder, "auto")
            yield from under_torchrun(folder)


def in_one_process(folder: Path) -> list[Finding]:
    def start(findings_file: Path, **streams: Any) -> int:
        command = [sys.executable, "-P", *_CHECKS, "examine", str(findings_file), "1"]
        return subprocess.run(command, timeout=TIMEOUT_SECONDS, **streams).returncode

    return _collect(folder / "alone", "one process", start, "install PyTorch and dstorm afresh")


def on_ranks(folder: Path, launcher: str) -> list[Finding]:
    subject = f"{RANKS} ranks against one"
    if not find_spec("mpi4py") and launcher == "auto":
        return [Finding("skipped", subject, "there is no MPI: `pip install mpi4py mpich`")]
    try:
        fact = Finding("", "launcher", local_launcher() if launcher == "auto" else launcher)
    except DstormError:
        return [Finding("FAILED", subject, "there is mpi4py, but no mpiexec", _LAUNCHER_REMEDY)]

    def start(findings_file: Path, **streams: Any) -> int:
        arguments = [*_CHECKS, "examine", str(findings_file), str(RANKS)]
        return run_ranks(launcher, RANKS, arguments, timeout=TIMEOUT_SECONDS, **streams)

    return [fact, *_collect(folder / "ranks", f"{RANKS} ranks", start, _LAUNCHER_REMEDY)]


def under_torchrun(folder: Path) -> list[Finding]:
    def start(findings_file: Path, **streams: Any) -> int:
        command = [sys.executable, "-Pm", "dstorm.cli.doctor.torchrun", "--no-python"]
        command += [f"--nproc-per-node={RANKS}", sys.executable, "-P", *_CHECKS]
        command += ["examine", str(findings_file), str(RANKS)]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, **streams) as torchrun:
            try:
                return torchrun.wait(TIMEOUT_SECONDS)
            finally:
                torchrun.terminate()  # it then ends its ranks, which would outlive a kill

    return _collect(folder / "torchrun", f"{RANKS} ranks of torchrun", start, TORCH_REMEDY)


def in_cluster_job(folder: Path, profile: Path, extra: list[str]) -> list[Finding]:
    def start(findings_file: Path, stdout: IO[bytes], stderr: IO[bytes]) -> int:
        command = [sys.executable, "-Pm", "snakemake", f"--directory={folder}", "--retries=0"]
        command += [f"--snakefile={ROOT / 'workflow' / 'doctor.smk'}", f"--profile={profile}"]
        command += ["--quiet=rules", "--show-failed-logs", *extra]
        return subprocess.run(command, stdout=stdout, stderr=stderr).returncode

    print("Waiting for a job of the profile …", file=sys.stderr, flush=True)
    remedy = "set the account and the partition in a copy of the profile, as docs/clusters.md says"
    return _collect(folder / "job", "the profile's job", start, remedy)


def _collect(name: Path, subject: str, start: Callable[..., int], remedy: str) -> list[Finding]:
    """Call `start`, which runs checks to their end, and return what they wrote to NAME.jsonl.

    Checks that ended early add a failure. The exit status cannot tell that: mpiexec.gforker ends
    with 0 after a rank is killed.
    """
    findings_file = name.with_suffix(".jsonl")
    log = name.with_suffix(".log")
    try:
        with log.open("wb") as output:
            status = start(findings_file, stdout=output, stderr=output)
        fault = f"ended early, with status {status}"
    except subprocess.TimeoutExpired:
        fault = f"did not end within {TIMEOUT_SECONDS} s"
    except DstormError as error:
        fault = str(error)
    if findings_file.with_suffix(".done").exists():
        return read_findings(findings_file)
    return [
        *read_findings(findings_file),
        Finding("FAILED", subject, fault + last_lines(log), remedy),
    ]
