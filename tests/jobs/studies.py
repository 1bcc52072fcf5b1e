"""Small studies, and cheap ways to run them: on synthetic data, or in this process."""

from collections import Counter

from support import experiment, write_study

from dstorm.analysis.draw import draw_tables
from dstorm.jobs.planning.plan import Plan
from dstorm.network.transport.world import World
from dstorm.study.load import load_study

SYNTHETIC = {"data": {"synthetic": {"kind": "least_squares", "features": 3}}}
"""Keys of an experiment that spare each new process the import of scikit-learn."""
FIXED = {"kind": "dsgt", "batch": 8, "step": 1}
TUNED = {"kind": "deepstorm", "batch": 8, "step": {"grid": [0.1, 1]}}


def plan_of(folder, top=None, **changes):
    settings = experiment(**{"seeds": 2, "methods": {"fixed": FIXED, "tuned": TUNED}} | changes)
    plan = Plan(load_study([write_study(folder, {"e": settings}, **top or {})]), folder / "results")
    plan.gather_selected()
    return plan


def new_jobs(before, after):
    return Counter(
        job.record.stage for folder, job in after.jobs.items() if folder not in before.jobs
    )


def with_inputs(plan):
    for job in plan.jobs.values():
        if job.record.stage in ("fetch", "prepare", "partition", "graph"):
            job.record.perform(job.folder)
    return {job.record.stage: job.record for job in reversed(plan.jobs.values())}


def carry_out(plan):
    """Do the jobs that are not done, in the plan's order."""
    for job in plan.jobs.values():
        job.write_settings()
        if job.result.exists():
            continue
        if job.is_run():
            job.record.perform(job.folder, World())
        else:
            job.record.perform(job.folder)
    return plan


def run_to_tables(file, results):
    """Run a loaded study as far as its tables, and return its plan."""
    plan = Plan(file, results)
    plan.gather_selected()
    plan.describe()
    carry_out(plan)
    draw_tables(results)
    return plan
