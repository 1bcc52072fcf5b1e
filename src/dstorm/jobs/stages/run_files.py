"""Loading a run's files: prepared data, shards and a mixing matrix."""

from typing import Any

import torch

from dstorm.data.dataset import Dataset
from dstorm.data.partitions import Shards
from dstorm.graphs.topology import Topology
from dstorm.jobs.records import Run
from dstorm.network.transport.world import World
from dstorm.training.assembly import ONLY_EVALUATED, make_task
from dstorm.training.default_loss import default_loss
from dstorm.training.inputs.prepared import dealt
from dstorm.training.task import Task


def stored_task(run: Run, seed: int, world: World) -> Task:
    dataset, topology = Dataset.open(run.dataset), Topology.open(run.topology)
    own, dtype = world.agents(topology.agents), getattr(torch, run.dtype)
    data, test = dealt(dataset, Shards.open(run.shards[seed]), own, dtype)
    files: dict[str, Any] = {
        key: {"file": path.absolute()} for key, path in run.points[seed].items()
    }
    keys: dict[str, Any] = {"loss": default_loss(dataset), **run.setup, **files}
    return make_task(
        run.model,
        data,
        topology,
        run.method or ONLY_EVALUATED,
        test=test if run.tested else None,
        seed=seed,
        dtype=dtype,
        execution=run.execution.model_dump(),
        world=world,
        folder=run.study_folder,
        outputs=dataset.outputs,
        budget=run.budget,
        **keys,
    )
