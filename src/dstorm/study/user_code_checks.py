"""Two steps of every class that the user wrote, on a few rows, so that a typo shows at once."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from dstorm.base.errors import Faults
from dstorm.base.own_imports import defining_files
from dstorm.base.plugins import blamed
from dstorm.data.dataset import Dataset
from dstorm.data.partitions import Shards
from dstorm.graphs.topology import Topology
from dstorm.methods import Method
from dstorm.study.checks import Found
from dstorm.study.schema import Experiment
from dstorm.training.assembly import make_task
from dstorm.training.default_loss import default_loss
from dstorm.training.inputs.prepared import dealt
from dstorm.training.link_checks import conditions_for
from dstorm.training.loop import Loop
from dstorm.training.setup import Setup
from dstorm.training.storage.checkpoint import split_state

STEPS, LEAST_ROWS = 2, 16


def rehearse(experiment: Experiment, dataset: Dataset, topology: Topology, folder: Path) -> Found:
    def any_own(*parts: Any) -> bool:
        return any(defining_files(type(part)) for part in parts)

    faults, untried = Faults(), any_own(experiment.model, *experiment.components())
    for label, grid in experiment.methods.items():
        method = grid.candidates[0]
        links = conditions_for(method, experiment.network, folder, "method")
        if untried or any_own(method, links.compression):
            faults.attempt(
                f"methods.{label}", _steps, experiment, method, dataset, topology, folder
            )
            untried = False
    return faults.found


def _steps(
    experiment: Experiment, method: Method, dataset: Dataset, topology: Topology, folder: Path
) -> None:
    batches = [size for name, size in method if name.endswith("batch") and isinstance(size, int)]
    rows = np.linspace(0, dataset.train_inputs.shape[0] - 1, max([LEAST_ROWS, *batches])).astype(
        int
    )
    dtype = getattr(torch, experiment.dtype)
    data, test = dealt(dataset, Shards([rows] * topology.agents, rows, rows[:0]), range(1), dtype)
    keys = {key: getattr(experiment, key) for key in Setup.model_fields}
    keys["loss"] = experiment.loss or default_loss(dataset)
    task = make_task(
        experiment.model, [data[0]] * topology.agents, topology, method, test=test, dtype=dtype,
        seed=experiment.seed_list()[0], folder=folder, outputs=dataset.outputs,
        execution={"device": "cpu", "fast_paths": False}, budget=experiment.budget, **keys,
    )  # fmt: skip
    if task.setup.needs_reference() and task.reference is None:
        task.reference = task.start[0]
    with blamed("fails in its first two steps"):
        loop = Loop(task)
        loop.begin()
        for _ in range(STEPS):
            loop.step()
            split_state(loop.now.state)
