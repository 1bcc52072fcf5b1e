"""Choosing the Python that the rules call as "$DSTORM_PYTHON", and a run's conda environment."""

import os
import shlex
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from dstorm.base.io.files import digest, write_text
from dstorm.jobs.processes.cluster_job import Allocation
from dstorm.jobs.processes.gpu_slots import visible_gpus
from dstorm.jobs.snakemake.internals import slurm_partition
from dstorm.jobs.snakemake.resources import partition_has_gpus

_PACKAGE = Path(__file__).parents[2]
# As the rules in workflow/rules/ name them.
_CPU_FILE = "../../envs/cpu.yaml"
_CUDA_FILE = "../../envs/cuda.yaml"


def choose_python(workflow: Any) -> None:
    if "DSTORM_PYTHON" not in os.environ:
        python = _conda_wrapper() if _uses_conda(workflow) else sys.executable
        os.environ["DSTORM_PYTHON"] = str(python)


def conda_environment(
    workflow: Any, rule: str, device: str | Callable[[Any], str]
) -> str | Callable[[Any], str]:
    """The `conda` directive of a rule that trains: the file with CUDA only for runs on a GPU.

    `device` is that of all the rule's jobs, or a function from a job's wildcards to its own.
    """
    if not _uses_conda(workflow):
        return _CPU_FILE  # it is not used, and Snakemake is slow to call functions

    @cache
    def has_gpus() -> bool:
        # A cluster job must come to the same answer as the process that submitted it.
        if workflow.remote_exec:
            return "SLURM_JOB_ID" not in os.environ or Allocation().has_gpus
        if workflow.non_local_exec:
            return partition_has_gpus(slurm_partition(workflow, rule))
        return bool(visible_gpus())

    def file_of_job(wildcards: Any) -> str:
        wanted = device(wildcards) if callable(device) else device
        uses_gpu = wanted.startswith("cuda") or (wanted == "auto" and has_gpus())
        return _CUDA_FILE if uses_gpu else _CPU_FILE

    return file_of_job


def _uses_conda(workflow: Any) -> bool:
    methods = workflow.deployment_settings.deployment_method
    return any(str(method).lower().endswith("conda") for method in methods)


def _conda_wrapper() -> Path:
    """A script that starts a conda environment's Python, with this dstorm on its path.

    The environment has the dependencies but not dstorm, and Snakemake clears PYTHONPATH. The path
    holds only a link to dstorm, so that the libraries beside it do not shadow the environment's.
    """
    folder = Path(".snakemake", "dstorm", digest(str(_PACKAGE))).absolute()
    script = folder / "python"
    if not os.access(script, os.X_OK):
        path = shlex.quote(str(folder))
        write_text(script, f'#!/bin/sh\nPYTHONPATH={path} exec python "$@"\n')
        (folder / "dstorm").unlink(missing_ok=True)
        (folder / "dstorm").symlink_to(_PACKAGE)
        script.chmod(0o755)
    return script
