"""Grouping runs, so that several share one job and go one after another in it.

Snakemake sees a group as one more job of its members' own rule, under `runs/STAGE/.together/`.
"""

from collections import defaultdict
from collections.abc import Iterable
from math import ceil
from pathlib import Path
from typing import Any

from dstorm.base.io.files import digest
from dstorm.jobs import records
from dstorm.jobs.planning.job import Job
from dstorm.training.run_options import Execution

FOLDER = ".together"
SHORT_RUNS_PER_JOB = 20
"""On a cluster, short runs share a job in at least these numbers."""
MOST_PER_LOCAL_JOB = 50
SHORT_MODELS = ("linear", "mlp")
SHORT_BUDGETS = {"iterations": 10_000, "passes": 100}


def is_short(run: records.Run) -> bool:
    measure, amount = run.budget.given()
    return amount <= SHORT_BUDGETS.get(measure, 0) and run.model["kind"] in SHORT_MODELS


def _is_light(record: records.Record) -> bool:
    """Whether it is a partition, or a short run on one core."""
    if isinstance(record, records.Run):
        return is_short(record) and record.execution.ranks * record.execution.threads == 1
    return isinstance(record, records.Partition)


def can_share_process(record: records.Record) -> bool:
    """The user's code never does, since it may keep state in a module or a class."""
    return _is_light(record) and not record.code


def group_runs(pending: list[Job], runs: Path, at_once: int, invocation_id: str) -> dict[Path, Job]:
    """On a cluster: the group's job for each run that is in a group, by the run's folder.

    The cluster runs only `at_once` jobs at a time, so grouping down to that many costs no time.
    """
    pending = [job for job in pending if job.is_run()]
    even_size = ceil(len(pending) / at_once)
    groups = {}
    for jobs in _compatible(pending):
        run: Any = jobs[0].record
        default_size = max(even_size, SHORT_RUNS_PER_JOB) if is_short(run) else even_size
        count = ceil(len(jobs) / (run.execution.runs_per_job or default_size))
        groups.update(_deal_out(jobs, count, runs, invocation_id))
    return groups


def group_locally(
    pending: list[Job], runs: Path, cores: int, invocation_id: str
) -> dict[Path, Job]:
    """The same on one machine, where only short runs and partitions share a job.

    Every core gets equally many groups, so that none is left idle while another has several runs.
    """
    groups = {}
    for jobs in _compatible(job for job in pending if _is_light(job.record)):
        largest = _execution(jobs[0]).runs_per_job or MOST_PER_LOCAL_JOB
        count = cores * ceil(len(jobs) / (cores * largest))
        groups.update(_deal_out(jobs, count, runs, invocation_id))
    return groups


def _compatible(jobs: Iterable[Job]) -> Iterable[list[Job]]:
    """Jobs share only if the same choice or table waits for them, so a failure holds up no more."""
    found: dict[Any, list[Job]] = defaultdict(list)
    for job in jobs:
        run: Any = job.record
        key: tuple[Any, ...]
        if isinstance(run, records.Partition):
            key = (run.dataset, str(run.partition), run.agents, run.validation)
        else:
            # A table waits for an experiment's runs, and a choice for a method's candidates.
            awaited = job.folder.parents[1] if run.stage == "train" else job.folder.parent
            choice = run.method if isinstance(run.method, Path) else None
            key = (awaited, run.experiment, choice, run.execution, is_short(run))
        found[key].append(job)
    return found.values()


def _execution(job: Job) -> Execution:
    return job.record.execution if isinstance(job.record, records.Run) else Execution()


def _deal_out(jobs: list[Job], count: int, runs: Path, invocation_id: str) -> dict[Path, Job]:
    """Deal the jobs in turn to `count` groups, which so get about the same work."""
    groups = {}
    for first in range(count):
        members = jobs[first::count]
        if len(members) > 1:
            results = [job.result for job in members]
            record = records.RunGroup(results=results, execution=_execution(members[0]))
            key = digest([invocation_id, str(results[0])])
            needs = {need.folder: need for job in members for need in job.needs}
            group = Job(record, runs / jobs[0].record.stage / FOLDER / key, [*needs.values()])
            groups.update({job.folder: group for job in members})
    return groups
