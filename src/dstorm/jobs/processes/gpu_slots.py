"""Spreading the runs of one machine over its GPUs."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from dstorm.base.errors import BusyError
from dstorm.base.io.files import locked

VISIBLE, SLOTS = "CUDA_VISIBLE_DEVICES", "DSTORM_GPU_SLOTS"


def share_gpus(folder: str) -> None:
    """Let the jobs that this process starts take turns, by locks in `folder`."""
    if VISIBLE not in os.environ and shutil.which("nvidia-smi"):
        with suppress(OSError, subprocess.SubprocessError):
            query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
            found = subprocess.check_output(query, text=True, timeout=30).split()
            if len(found) > 1:
                os.environ[VISIBLE] = ",".join(found)
    os.environ[SLOTS] = folder


@contextmanager
def own_gpus(wanted: int) -> Iterator[None]:
    """Hold the lowest free slots, and see only their GPUs. Slot i is GPU i modulo their number."""
    gpus, taken = os.environ.get(VISIBLE, "").split(","), list[str]()
    with ExitStack() as locks:
        if wanted and len(gpus) > 1 and SLOTS in os.environ:
            for slot in count():
                if (gpu := gpus[slot % len(gpus)]) not in taken:
                    with suppress(BusyError):
                        locks.enter_context(locked(Path(os.environ[SLOTS], f"gpu{slot}"), "taken"))
                        taken.append(gpu)
                if len(taken) == min(wanted, len(gpus)):
                    break
            os.environ[VISIBLE] = ",".join(taken)
        yield
