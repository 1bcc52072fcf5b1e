"""Making a job's task from its stored files: prepared data, shards and a mixing matrix."""

from dstorm.data.dataset import Dataset
from dstorm.data.partitions import Shards
from dstorm.graphs.topology import Topology
from dstorm.jobs.records import Run
from dstorm.network.transport.world import World
from dstorm.training.assembly import task_from_dataset
from dstorm.training.spec import ONLY_EVALUATED, RunSpec
from dstorm.training.task import Task


def stored_task(run: Run, seed: int, world: World) -> Task:
    """The task for one of the job's seeds. Every rank must call this."""
    setup_keys = dict(run.setup)
    for key, path in run.points[seed].items():
        setup_keys[key] = {"file": path.absolute()}
    spec = RunSpec.parse(
        model=run.model,
        graph=Topology.open(run.topology),
        method=run.method or ONLY_EVALUATED,
        budget=run.budget,
        seed=seed,
        dtype=run.dtype,
        execution=run.execution.model_dump(),  # so that even the default `threads` is applied
        folder=run.study_folder,
        **setup_keys,
    )
    dataset = Dataset.open(run.dataset)
    shards = Shards.open(run.shards[seed])
    return task_from_dataset(spec, dataset, shards, world=world, tested=run.tested)
