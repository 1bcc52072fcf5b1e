"""All that we take from Snakemake beyond its settings. Each part may fail at no cost but speed."""

from contextlib import suppress
from typing import Any

_CHANGED = (AttributeError, KeyError, TypeError)


def lift_default_rate_limit(workflow: Any) -> None:
    """Under any limit, each finished job makes Snakemake look through all the waiting ones
    once more in every second, which soon takes a whole core. No flag lifts its default."""
    with suppress(*_CHANGED):
        limit = workflow.scheduler.job_rate_limiter
        if (limit.max_jobs, limit.timespan) == (100, 1):
            workflow.scheduler.job_rate_limiter = None


def planned_outputs(workflow: Any) -> set[str] | None:
    """The files that this call is to make. Without them, we prepare for all that are missing."""
    with suppress(*_CHANGED):
        return {str(file) for job in workflow.dag.needrun_jobs() for file in job.output}
    return None


def slurm_partition(workflow: Any, rule: str) -> str | None:
    """Where a profile sends the rule's jobs. Without it, we ask about the default partition."""
    with suppress(*_CHANGED):
        settings = workflow.resource_settings
        for given in (settings.overwrite_resources.get(rule), settings.default_resources):
            if given and "slurm_partition" in given.keys():  # noqa: SIM118
                return str(given["slurm_partition"].raw).strip("'\"")
    return None
