"""What a run asks of Snakemake's scheduler, and through it of Slurm."""

import os
import re
import subprocess
from collections.abc import Callable
from functools import cache
from typing import Any

from dstorm.jobs.snakemake.internals import slurm_partition
from dstorm.training.run_options import Execution

BY_EXECUTION: dict[str, Callable[[Execution], Any]] = {
    # With `mpi` set, the Slurm plugin lets us start the tasks. One task must lack it.
    "mpi": lambda run: "yes" if run.ranks > 1 else None,
    "tasks": lambda run: run.ranks,
    "cpus_per_task": lambda run: run.threads,
    "mem_mb": lambda run: run.memory_mb * run.ranks,
    # Slurm takes this one. It would read the total as an amount for each node.
    "mem_mb_per_cpu": lambda run: -(-run.memory_mb // run.threads),
    "runtime": lambda run: run.minutes,
}
FIXED = {"launcher": "auto", "tasks_per_gpu": 1}


def gpus(run: Execution, has_any: Callable[[], bool]) -> int:
    return run.ranks * (run.device == "cuda" or (run.device == "auto" and has_any()))


def of_one_run(run: Execution, workflow: Any) -> dict[str, Any]:
    wishes = {name: ask(run) for name, ask in BY_EXECUTION.items()} | FIXED
    wishes["gpu"] = gpus(run, lambda: partition_has_gpus(slurm_partition(workflow, "train")))
    return {name: value for name, value in wishes.items() if value is not None}


@cache
def partition_has_gpus(partition: str | None) -> bool:
    """True also where there is no Slurm to ask: a run without a GPU takes the CPU."""
    try:
        listing = subprocess.check_output(
            ["sinfo", "--noheader", "--format=%P %G"], text=True, stderr=subprocess.DEVNULL
        )
    except (OSError, subprocess.CalledProcessError):
        return True
    rows = [line.split() for line in listing.splitlines()]
    named = (partition or os.environ.get("SBATCH_PARTITION", "")).split(",")
    chosen = [row for row in rows if row[0].rstrip("*") in named]
    chosen = chosen or [row for row in rows if row[0].endswith("*") and not partition] or rows
    return any(re.search(r"(^|,)gpu\b", row[-1]) for row in chosen)
