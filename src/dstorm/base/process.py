"""How a command or job starts and ends."""

import gc
import io
import logging
import os
import select
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from dstorm.base import stopping
from dstorm.base.errors import DstormError, Interrupted

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def run_and_exit(work: Callable[[], object]) -> NoReturn:
    """Show the user's errors plainly, take the other ranks down on any error, and exit at once."""
    log = logging.getLogger("dstorm")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    gc.set_threshold(200_000)  # collecting during torch's import costs a fifth of its time
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has ρ
    stopping.requests.own_the_process()
    status, message, together = 0, "", False
    try:
        work()
    except SystemExit as request:
        status = request.code if isinstance(request.code, int) else int(request.code is not None)
    except KeyboardInterrupt:
        status = 130
    except Interrupted as error:
        status, message, together = 143, f"{error}\n", True
    except DstormError as error:
        status, message = 1, f"error: {error}\n"
    except Exception:
        status, message = 1, traceback.format_exc()
    with suppress(OSError):  # the log may lie on the disk that is full
        sys.stdout.flush()
        print(message, end="", file=sys.stderr, flush=True)
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.Is_initialized() and not mpi.Is_finalized():
        if status and not together:
            abort_job()
        mpi.Finalize()
    if "torch" in sys.modules and "coverage" not in sys.modules:
        if mpi and under_gforker():
            _take_leave()
        os._exit(status)  # every file is closed, and taking torch apart would cost half a second
    sys.exit(status)


def under_gforker() -> bool:
    return "PMI_FD" in os.environ and "MPI_UNIVERSE_SIZE" in os.environ


def _take_leave() -> None:
    """MPICH does this only in a C exit handler. Without it, gforker spends two seconds on ending
    the other ranks."""
    with suppress(OSError):
        os.write(launcher := int(os.environ["PMI_FD"]), b"cmd=finalize\n")
        select.select([launcher], [], [], 1)


def limit_threads(threads: int) -> None:
    """Snakemake sets these to a job's cores, but each rank of the job may use only its share."""
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))


def abort_job() -> None:
    """After an error on this rank, end the others too: they would wait for it for ever."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.Get_size() > 1:
        print(
            f"rank {mpi.COMM_WORLD.Get_rank()} failed; ending the job", file=sys.stderr, flush=True
        )
        time.sleep(0.3)  # the launcher drops output that it has not yet passed on
        mpi.COMM_WORLD.Abort(1)
