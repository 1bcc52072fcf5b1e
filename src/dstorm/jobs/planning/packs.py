"""Letting runs share a cluster job, in which they go one after another."""

from collections import defaultdict
from math import ceil
from pathlib import Path
from typing import Any

from dstorm.base.io.files import digest
from dstorm.jobs import records
from dstorm.jobs.planning.plan import Job

FOLDER = ".together"
SHORT_RUNS_PER_JOB = 20
SHORT_MODELS, SHORT_BUDGETS = ("linear", "mlp"), {"iterations": 10_000, "passes": 100}


def is_short(run: records.Run) -> bool:
    measure, amount = run.budget.given()
    return amount <= SHORT_BUDGETS.get(measure, 0) and run.model["kind"] in SHORT_MODELS


def pack(pending: list[Job], runs: Path, at_once: int, call: str) -> dict[Path, Job]:
    """By each run's folder, the job that it shares.

    Only `at_once` jobs run at a time, so making that many of them costs no time at all. Runs
    share a job only if the same choice or table waits for them, so a failure holds up no more.
    """
    groups: dict[Any, list[Job]] = defaultdict(list)
    for job in pending:
        if isinstance(run := job.record, records.Run):
            awaited = job.folder.parents[1 if run.stage == "train" else 0]
            choice = run.method if isinstance(run.method, Path) else None
            groups[awaited, choice, run.execution, is_short(run)].append(job)
    share, packs = ceil(sum(map(len, groups.values())) / at_once), dict[Path, Job]()
    for (_, _, execution, short), jobs in groups.items():
        size = execution.runs_per_job or max(share, SHORT_RUNS_PER_JOB * short)
        count = ceil(len(jobs) / size)
        for members in (jobs[first::count] for first in range(count)):
            if len(members) > 1:
                results, first = [job.result for job in members], members[0].record
                folder = runs / first.stage / FOLDER / digest([call, str(results[0])])
                needs = {need.folder: need for job in members for need in job.needs}
                record = records.Pack(results=results, execution=execution)
                shared = Job(record, folder, list(needs.values()))
                packs |= dict.fromkeys((job.folder for job in members), shared)
    return packs
