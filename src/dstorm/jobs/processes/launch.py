"""Starting the MPI ranks of a run, so that the user needs to know no MPI setting."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dstorm.base import stopping
from dstorm.base.errors import DstormError, Interrupted

STOPPED_STATUS = 128 + signal.SIGTERM
CORE_SHARING_SETTINGS = {
    # More ranks than cores may run, and a waiting rank yields its core.
    "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # Open MPI would bind the ranks of all jobs that run side by side to the same first cores.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def local_launcher() -> str:
    """The launcher beside this Python, which matches its MPI; or else the one on the path."""
    beside = str(Path(sys.executable).parent)
    # gforker starts its ranks on this machine alone, and is several times faster when they crowd.
    for name, path in (("mpiexec.gforker", beside), ("mpiexec", beside), ("mpiexec", None)):
        if found := shutil.which(name, path=path):
            return found
    raise DstormError(
        "more than one rank needs MPI, and there is no mpiexec: run `pip install mpi4py mpich`,"
        " or set execution.ranks to 1"
    )


def launch(launcher: str, ranks: int, stage: str, result: Path) -> None:
    """Run a job's ranks, and see that they wrote its `result`."""
    status = run_ranks(launcher, ranks, ["-m", "dstorm.jobs", stage, str(result)])
    # The status is not enough: mpiexec.gforker ends with 0 after a rank is killed.
    if status == 0 and result.exists():
        return
    goes_on = "the same command goes on from the last checkpoint"
    if stopping.requests.received or status == STOPPED_STATUS:
        raise Interrupted(f"the ranks were asked to stop; {goes_on}")
    raise DstormError(
        f"the ranks ended early, for the reason above or because one was killed; {goes_on}"
    )


def run_ranks(
    launcher: str, ranks: int, arguments: list[str], timeout: float | None = None, **streams: Any
) -> int:
    """Run this Python with `arguments` on each rank, and return the launcher's exit status."""
    command = [local_launcher()] if launcher == "auto" else shlex.split(launcher)
    # srun and Open MPI answer SIGTERM by killing, but pass on SIGUSR1. gforker would die of that.
    programs = [Path(found).resolve().name for found in map(shutil.which, command) if found]
    stop_signal = signal.SIGTERM if "mpiexec.gforker" in programs else signal.SIGUSR1
    command += ["-n", str(ranks), sys.executable, "-P", *arguments]
    with _guarded_group() as group:
        try:
            process = subprocess.Popen(
                command,
                env=CORE_SHARING_SETTINGS | dict(os.environ),
                stdin=subprocess.DEVNULL,
                process_group=group,
                **streams,
            )
        except OSError as error:
            reason = error.strerror
            raise DstormError(f"cannot start the launcher {command[0]}: {reason}") from error
        with stopping.requests.caught(lambda: process.send_signal(stop_signal)):
            return process.wait(timeout)


@contextmanager
def _guarded_group() -> Iterator[int]:
    """The id of a new process group, which the terminal's Ctrl-C does not reach.

    The group ends with this block, or with this process however that dies: its leader is a shell
    that waits on a pipe which only this process holds open, and then kills the group.
    """
    script = "trap '' TERM INT USR1; read _; kill -TERM 0; sleep 2; kill -KILL 0"
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        ["sh", "-c", script], stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0
    ) as guard:
        yield guard.pid
        os.killpg(guard.pid, signal.SIGKILL)
