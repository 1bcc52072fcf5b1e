"""Starting the ranks of a run, so that the user needs to know no MPI setting."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from dstorm.base.errors import DstormError

# Each of these lets more ranks than cores run, and makes waiting ranks yield their core.
OVERSUBSCRIPTION = {
    "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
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
    command = [local_launcher()] if launcher == "auto" else shlex.split(launcher)
    command += ["-n", str(ranks), sys.executable, "-Pm", "dstorm.jobs", stage, str(result)]
    try:
        process = subprocess.Popen(command, env=OVERSUBSCRIPTION | dict(os.environ))
    except OSError as error:
        raise DstormError(f"cannot start the launcher {command[0]}: {error.strerror}") from error
    signal.signal(signal.SIGTERM, lambda *_: process.terminate())
    # The status is not enough: mpiexec.gforker ends with 0 after a rank is killed.
    if process.wait() or not result.exists():
        raise DstormError(
            "the ranks ended early, for the reason above or because one was killed; the same"
            " command goes on from the last checkpoint"
        )
