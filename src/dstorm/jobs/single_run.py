"""`dstorm train`: one run and the jobs that it needs, in this process and without Snakemake."""

import os
import shutil
from pathlib import Path

from dstorm.base.errors import DstormError, suggest
from dstorm.base.process import limit_threads
from dstorm.jobs.records import Run
from dstorm.network.transport.world import join


def train_one(
    study: Path, name: str, label: str, seed: int, out: Path, expect_ranks: int | None
) -> None:
    """Train the method `label` of the experiment `name` into `out`. Every rank must call this."""
    if "OMP_NUM_THREADS" not in os.environ:
        limit_threads(1)  # each run then asks torch for `execution.threads`
    world = join(expect_ranks)
    from dstorm.jobs.planning.plan import Plan
    from dstorm.study.load import load_study

    file = load_study([study], only=[name])
    if name in file.varied:
        raise DstormError(f"{name} is varied: name one combination, such as '{min(file.selected)}'")
    experiment = file.selected[name]
    if label not in experiment.methods:
        raise DstormError(f"{name} has no method '{label}'; {suggest(label, experiment.methods)}")
    world.agents(file.topology(experiment).agents)  # this refuses more ranks than agents
    plan = Plan(file, out / ".inputs")  # a scratch folder
    (run,) = plan.train(name, label, [seed])
    for job in plan.jobs.values():  # each comes after those that it needs
        if job is run or world.broadcast(job.result.exists()):
            continue
        if isinstance(job.record, Run):
            job.record.perform(job.folder, world)
        elif world.rank == 0:
            job.record.perform(job.folder)
        world.all_gather(None)  # wait for rank 0's files
    run.record.perform(out, world)
    if world.rank == 0:
        shutil.rmtree(plan.results)
