"""Every use of Snakemake's undocumented attributes. Only `force` cannot do without its own."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from dstorm.base.errors import DstormError

_API_CHANGED = (AttributeError, KeyError, TypeError)
_DEFAULT_RATE_LIMIT = (100, 1)  # jobs, seconds


def lift_default_rate_limit(workflow: Any) -> None:
    """Remove the default limit on jobs per second, which no flag does.

    Under any limit, each finished job makes Snakemake look through all the waiting ones once more
    in every second, which soon takes a whole core.
    """
    with suppress(*_API_CHANGED):
        limit = workflow.scheduler.job_rate_limiter
        if (limit.max_jobs, limit.timespan) == _DEFAULT_RATE_LIMIT:
            workflow.scheduler.job_rate_limiter = None


def runs_jobs(workflow: Any) -> bool:
    """Whether Snakemake is to run jobs, or to try that dry. Not so under --report or --dag."""
    with suppress(*_API_CHANGED):
        return workflow.executor_plugin is not None and not workflow.touch
    return False


def force(workflow: Any, output: Path) -> None:
    """Have the job that makes this file run. Unlike --forcerun, this makes no target of it."""
    try:
        workflow.dag.forcefiles.add(str(output))
    except _API_CHANGED as error:
        raise DstormError(
            "this Snakemake cannot be told which results are out of date: upgrade dstorm, or"
            " install Snakemake 9.20"
        ) from error


def planned_outputs(workflow: Any) -> set[str] | None:
    """The files that Snakemake is to make, or None if it does not say."""
    with suppress(*_API_CHANGED):
        jobs = workflow.dag.needrun_jobs(exclude_finished=False)
        return {str(file) for job in jobs for file in job.output}
    return None


def slurm_partition(workflow: Any, rule: str) -> str | None:
    """The partition to which a profile sends the rule's jobs, or None for the default one."""
    with suppress(*_API_CHANGED):
        settings = workflow.resource_settings
        for resources in (settings.overwrite_resources.get(rule), settings.default_resources):
            if resources and "slurm_partition" in resources.keys():  # noqa: SIM118
                return str(resources["slurm_partition"].raw).strip("'\"")
    return None
