"""Spreading the runs of one machine over its GPUs.

A run locks the lowest free slots, which are files in a shared folder. Slot i stands for GPU i
modulo the number of GPUs, so no GPU gets a second run before each has one.
"""

import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from dstorm.base.errors import BusyError
from dstorm.base.io.files import locked

VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"
SLOTS_VARIABLE = "DSTORM_GPU_SLOTS"


def visible_gpus() -> list[str]:
    """The ids of the GPUs that a job of this process would see. This does not start CUDA."""
    if not shutil.which("nvidia-smi") or os.environ.get(VISIBLE_GPUS) in ("", "-1"):
        return []
    if VISIBLE_GPUS in os.environ:
        return os.environ[VISIBLE_GPUS].split(",")
    query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    try:
        return subprocess.check_output(query, text=True, timeout=30).split()
    except (OSError, subprocess.SubprocessError):
        return []


def share_gpus(folder: str) -> None:
    """Let the jobs that this process starts claim GPUs, by slots in `folder`."""
    gpus = visible_gpus()
    if len(gpus) > 1:
        os.environ[VISIBLE_GPUS] = ",".join(gpus)
    os.environ[SLOTS_VARIABLE] = folder


@contextmanager
def claim_gpus(wanted: int) -> Iterator[None]:
    """Hold slots on this many different GPUs during the block, and hide all other GPUs."""
    gpus = os.environ.get(VISIBLE_GPUS, "").split(",")
    with ExitStack() as locks:
        if wanted and len(gpus) > 1 and SLOTS_VARIABLE in os.environ:
            claimed: list[str] = []
            for slot in count():
                gpu = gpus[slot % len(gpus)]
                if gpu not in claimed:
                    with suppress(BusyError):
                        lock = Path(os.environ[SLOTS_VARIABLE], f"gpu{slot}")
                        locks.enter_context(locked(lock, busy="taken"))
                        claimed.append(gpu)
                if len(claimed) == min(wanted, len(gpus)):
                    break
            os.environ[VISIBLE_GPUS] = ",".join(claimed)
        yield
