"""Grouping runs, so that several share one cluster job and go one after another in it.

Snakemake sees a group as one more job of the runs' own rule, under `runs/STAGE/.together/`.
"""

from collections import defaultdict
from math import ceil
from pathlib import Path
from typing import Any

from dstorm.base.io.files import digest
from dstorm.jobs import records
from dstorm.jobs.planning.job import Job

FOLDER = ".together"
SHORT_RUNS_PER_JOB = 20
SHORT_MODELS = ("linear", "mlp")
SHORT_BUDGETS = {"iterations": 10_000, "passes": 100}


def is_short(run: records.Run) -> bool:
    measure, amount = run.budget.given()
    return amount <= SHORT_BUDGETS.get(measure, 0) and run.model["kind"] in SHORT_MODELS


def group_runs(pending: list[Job], runs: Path, at_once: int, invocation_id: str) -> dict[Path, Job]:
    """The group's job for each run that is in a group, by the run's folder.

    The cluster runs only `at_once` jobs at a time, so grouping down to that many costs no time.
    Runs share a job only if the same choice or table waits for them, so a failure holds up no more.
    """
    compatible: dict[Any, list[Job]] = defaultdict(list)
    for job in pending:
        run = job.record
        if isinstance(run, records.Run):
            # A table waits for an experiment's runs, and a choice for a method's candidates.
            awaited = job.folder.parents[1] if run.stage == "train" else job.folder.parent
            choice = run.method if isinstance(run.method, Path) else None
            compatible[awaited, choice, run.execution, is_short(run)].append(job)

    even_size = ceil(sum(map(len, compatible.values())) / at_once)
    groups = {}
    for (_, _, execution, short), jobs in compatible.items():
        default_size = max(even_size, SHORT_RUNS_PER_JOB) if short else even_size
        count = ceil(len(jobs) / (execution.runs_per_job or default_size))
        for first in range(count):
            members = jobs[first::count]
            if len(members) > 1:
                record = records.RunGroup(results=[m.result for m in members], execution=execution)
                key = digest([invocation_id, str(members[0].result)])
                needs = {need.folder: need for job in members for need in job.needs}
                group = Job(record, runs / jobs[0].record.stage / FOLDER / key, [*needs.values()])
                groups.update({job.folder: group for job in members})
    return groups
