"""What a run asks of Snakemake's scheduler, and through it of Slurm."""

import math
import os
import re
import subprocess
from collections.abc import Callable
from functools import cache
from typing import Any

from dstorm.jobs.snakemake.internals import slurm_partition
from dstorm.training.run_options import Execution

FROM_EXECUTION: dict[str, Callable[[Execution], Any]] = {
    # With `mpi` set, the Slurm plugin lets us start the tasks. A job of one task must not set it.
    "mpi": lambda run: "yes" if run.ranks > 1 else None,
    "tasks": lambda run: run.ranks,
    "cpus_per_task": lambda run: run.threads,
    "mem_mb": lambda run: run.memory_mb * run.ranks,
    # Slurm is given this one, since it would read `mem_mb` as an amount for each node.
    "mem_mb_per_cpu": lambda run: math.ceil(run.memory_mb / run.threads),
    "runtime": lambda run: run.minutes,
}
"""Snakemake's resources, from a run's `execution` settings. None leaves one unset."""
FIXED = {"launcher": "auto", "tasks_per_gpu": 1}


def gpus(run: Execution, has_gpus: Callable[[], bool]) -> int:
    """One for each rank, or none. `has_gpus` is asked only for the device `auto`."""
    wants_gpus = run.device.startswith("cuda") or (run.device == "auto" and has_gpus())
    return run.ranks if wants_gpus else 0


def of_one_run(run: Execution, workflow: Any) -> dict[str, Any]:
    """All resources of a rule `train` that has just this run."""
    wanted = {name: amount(run) for name, amount in FROM_EXECUTION.items()} | FIXED
    wanted["gpu"] = gpus(run, lambda: partition_has_gpus(slurm_partition(workflow, "train")))
    return {name: value for name, value in wanted.items() if value is not None}


@cache
def partition_has_gpus(partition: str | None) -> bool:
    """True also where there is no Slurm to ask: a run without a GPU takes the CPU."""
    try:
        listing = subprocess.check_output(
            ["sinfo", "--noheader", "--format=%P %G"], text=True, stderr=subprocess.DEVNULL
        )
    except (OSError, subprocess.CalledProcessError):
        return True
    rows = [line.split() for line in listing.splitlines()]  # a * marks the default partition
    named = (partition or os.environ.get("SBATCH_PARTITION", "")).split(",")
    chosen = [row for row in rows if row[0].rstrip("*") in named]
    if not chosen and not partition:
        chosen = [row for row in rows if row[0].endswith("*")]
    return any(re.search(r"(^|,)gpu\b", row[-1]) for row in chosen or rows)
