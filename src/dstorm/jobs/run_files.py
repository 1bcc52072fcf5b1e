"""Loading a run's files: prepared data, shards and a mixing matrix."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dstorm.data.dataset import Dataset
from dstorm.data.partitions import Shards
from dstorm.graphs.topology import Topology
from dstorm.jobs.records import Run
from dstorm.methods import METHODS
from dstorm.network.world import World
from dstorm.problem.layout import Layout
from dstorm.problem.models import MODELS, build_module
from dstorm.problem.regularizers import REGULARIZERS
from dstorm.training.assembly import make_task
from dstorm.training.task import Task

READ_BYTES = 2**25


def stored_task(run: Run, seed: int, world: World) -> Task:
    """The test metrics use the partition's validation rows, if it has any."""
    dataset, topology = Dataset.open(run.dataset), Topology.open(run.topology)
    shards, own = Shards.open(run.shards[seed]), world.agents(topology.agents)
    model, dtype = MODELS.build(run.model, run.study_folder), getattr(torch, run.dtype)

    def module(agent: int) -> nn.Module:
        shape = dataset.train_inputs.shape[1:]
        return build_module(model, shape, dataset.outputs, seed, agent).to(dtype)

    first, start = module(0), None
    if run.start == "independent":
        start = torch.stack([Layout(first).read(module(agent)) for agent in own])
    train, rows = (dataset.train_inputs, dataset.train_targets), shards.rows[own.start : own.stop]
    mine = [_read(part, np.concatenate(rows), dtype).split(list(map(len, rows))) for part in train]
    held_out = [_read(part, shards.validation, dtype) for part in train]
    return make_task(
        first,
        dict(zip(own, zip(*mine, strict=True), strict=True)),
        graph=topology,
        method=METHODS.build(run.method, run.study_folder),
        regularizer=REGULARIZERS.build(run.regularizer, run.study_folder),
        loss=nn.functional.cross_entropy if dataset.classes else nn.functional.mse_loss,
        test=held_out if len(shards.validation) else (dataset.test_inputs, dataset.test_targets),
        record_every=run.record_every,
        seed=seed,
        execution=run.execution.model_dump(),
        world=world,
        start=start,
        **run.budget.model_dump(),
    )


def _read(array: Any, rows: np.ndarray, dtype: torch.dtype) -> Tensor:
    """Just these rows of a stored array. It is mapped piece by piece, so it is never held twice."""
    dtype = dtype if array.dtype.kind == "f" else torch.int64
    result = torch.empty(len(rows), *array.shape[1:], dtype=dtype)
    order = np.argsort(rows)
    step = max(1, READ_BYTES // array[:1].nbytes)
    for piece in np.split(order, np.searchsorted(rows[order], range(step, len(array), step))):
        if len(piece):
            mapped = np.load(str(array.filename), mmap_mode="r")
            result[piece] = torch.from_numpy(mapped[rows[piece]]).to(dtype)
    return result
