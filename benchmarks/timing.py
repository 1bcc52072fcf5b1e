"""Clocks and memory gauges that tolerate a busy machine."""

import statistics
import subprocess
import sys
import time
import timeit
from collections.abc import Callable, Sequence

Work = Callable[[], object]

# A small process in between, since a child's peak starts from the size of its parent.
_GAUGE = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def medians(
    works: Sequence[Work], rounds: int, burst: float, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """The median seconds of each work. They take turns, so a slow spell falls on all alike.

    In each turn a work repeats for `burst` seconds, so that it runs on warm caches as in training.
    The `clock` counts CPU time, unless another is given.
    """
    for work in works:
        work()
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for work, record in zip(works, times, strict=True):
            start, began, calls = clock(), time.perf_counter(), 0
            while not calls or time.perf_counter() - began < burst:  # the cheaper clock to read
                work()
                calls += 1
            record.append((clock() - start) / calls)
    return [statistics.median(record) for record in times]


def output_of(command: Sequence[object]) -> str:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def wall_seconds(command: Sequence[object], rounds: int) -> float:
    return statistics.median(timeit.repeat(lambda: output_of(command), number=1, repeat=rounds))


def peak_bytes(command: Sequence[object]) -> int:
    """The largest resident size of the command's process."""
    peak = int(output_of([sys.executable, "-c", _GAUGE, *command]))
    return peak if sys.platform == "darwin" else 1024 * peak
