"""How a command or job starts and ends."""

import gc
import io
import logging
import os
import select
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

from dstorm.base import stopping
from dstorm.base.errors import DstormError, Interrupted

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class _Outcome(NamedTuple):
    status: int
    message: str = ""
    on_all_ranks: bool = False
    """Whether all ranks end in this way together, so that none is left waiting."""


def run_and_exit(work: Callable[[], object]) -> NoReturn:
    """Do the work of a command or job, and exit at once.

    A DstormError is shown without a traceback. Any error ends the other MPI ranks too.
    """
    _set_up_output()
    gc.set_threshold(200_000)  # collecting during torch's import costs a fifth of its time
    stopping.requests.own_the_process()
    status, message, on_all_ranks = _outcome_of(work)
    with suppress(OSError):  # the log may lie on the disk that is full
        sys.stdout.flush()
        print(message, end="", file=sys.stderr, flush=True)
    mpi = _running_mpi()
    if mpi:
        if status and not on_all_ranks:
            abort_job()
        mpi.Finalize()
    if "torch" in sys.modules and "coverage" not in sys.modules:
        if "mpi4py.MPI" in sys.modules and under_gforker():
            _tell_gforker_of_exit()
        os._exit(status)  # every file is closed, and taking torch apart would cost half a second
    sys.exit(status)


def _set_up_output() -> None:
    log = logging.getLogger("dstorm")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has ρ


def _outcome_of(work: Callable[[], object]) -> _Outcome:
    try:
        work()
    except SystemExit as request:
        if isinstance(request.code, int):
            return _Outcome(request.code)
        return _Outcome(0 if request.code is None else 1)
    except KeyboardInterrupt:
        return _Outcome(128 + signal.SIGINT)
    except Interrupted as error:
        return _Outcome(128 + signal.SIGTERM, f"{error}\n", on_all_ranks=True)
    except DstormError as error:
        return _Outcome(1, f"error: {error}\n")
    except Exception:
        return _Outcome(1, traceback.format_exc())
    return _Outcome(0)


def _running_mpi() -> Any:
    """mpi4py's MPI module if this process has started MPI and not yet ended it, or else None."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def has_mpi_ranks() -> bool:
    """Whether this process is running MPI together with others."""
    mpi = _running_mpi()
    return bool(mpi) and mpi.COMM_WORLD.Get_size() > 1


def torchrun_ranks() -> int:
    """How many processes torchrun has started, on all machines; 1 without torchrun."""
    return int(os.environ.get("WORLD_SIZE", 1)) if "TORCHELASTIC_RUN_ID" in os.environ else 1


def under_gforker() -> bool:
    """Whether MPICH's launcher for one machine, mpiexec.gforker, started this process."""
    return "PMI_FD" in os.environ and "MPI_UNIVERSE_SIZE" in os.environ


def _tell_gforker_of_exit() -> None:
    """MPICH does this in a C exit handler, which `os._exit` skips.

    Without it, gforker spends two seconds on ending the other ranks.
    """
    with suppress(OSError):
        launcher = int(os.environ["PMI_FD"])
        os.write(launcher, b"cmd=finalize\n")
        select.select([launcher], [], [], 1)


def limit_threads(threads: int) -> None:
    """Set the size of the libraries' thread pools.

    Snakemake sets it to a job's cores, but each rank of the job may use only its share.
    """
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))


def abort_job() -> None:
    """After an error on this rank, end the other MPI ranks too: they would wait for it for ever.

    torchrun does that itself.
    """
    if has_mpi_ranks():
        ranks = _running_mpi().COMM_WORLD
        print(f"rank {ranks.Get_rank()} failed; ending the job", file=sys.stderr, flush=True)
        time.sleep(0.3)  # the launcher drops output that it has not yet passed on
        ranks.Abort(1)
