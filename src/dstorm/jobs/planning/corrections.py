"""Faults that were mended after a release, and the stored jobs that must run again because of them.

A job's folder notes how many corrections there were when it was made. If a later one affects it,
the job gets a new folder, as do those that need it. Every other job keeps its identity.
"""

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dstorm.base.errors import DstormError
from dstorm.jobs.records import Graph, Prepare, Record, Run

if TYPE_CHECKING:
    from dstorm.graphs.topology import Topology


class Correction(NamedTuple):
    stage: type[Record]
    reason: str
    """What the user is told."""
    affects: Callable[[Any, Path], bool]
    """From the job's record and its folder, whether what that holds may be wrong."""


def _has_unusual_model(job: Run, folder: Path) -> bool:
    if ":" not in job.model["kind"] or not (job.dataset / Prepare.result).exists():
        return False
    return _was_trained_wrongly(json.dumps(job.model), job.study_folder, job.dataset.absolute())


@cache
def _was_trained_wrongly(model: str, code: Path, data: Path) -> bool:
    import torch

    from dstorm.data.dataset import Dataset
    from dstorm.problem.gradients import probe
    from dstorm.problem.gradients.autograd import Autograd
    from dstorm.problem.models import MODELS, build_module
    from dstorm.training.default_loss import default_loss
    from dstorm.training.inputs.prepared import dense_inputs

    dataset = Dataset.open(data)
    inputs = dense_inputs(dataset.preparation, dataset.train_inputs, slice(16))
    example = inputs, torch.tensor(dataset.train_targets[:16])
    try:
        recipe = MODELS.build(json.loads(model), code)
        module = build_module(recipe, example[0].shape[1:], dataset.outputs, seed=0).float()
        autograd = Autograd(module, default_loss(dataset))
        probe.examine(autograd, example, 1)
    except DstormError:
        return True
    dense = [layer for layer in module.modules() if isinstance(layer, torch.nn.Linear)]
    resized = any(one.weight.shape != (one.out_features, one.in_features) for one in dense)
    plain = autograd.chunks_in_evaluation and autograd.chunks_in_training
    return resized or not plain or not all(mode for _, mode in autograd.modes)


def _was_misread(job: Prepare, folder: Path) -> bool:
    """Data that may have been is prepared again, and compared."""
    if not (folder / job.result).exists() or not (job.data.train or job.data.openml):
        return False
    from dstorm.data.misread import differs_now

    return differs_now(job.data, job.study_folder, job.group, folder)


def _stored_and_current(job: Graph, folder: Path) -> "tuple[Topology, Topology] | None":
    """The stored graph, and the one that its file gives now. None if either does not exist."""
    if '"file"' not in json.dumps(job.graph) or not (folder / job.result).exists():
        return None
    from dstorm.graphs.kinds import GRAPHS
    from dstorm.graphs.topology import Topology

    return Topology.open(folder / job.result), GRAPHS.build(job.graph).build(job.study_folder)


def _is_another_graph(job: Graph, folder: Path) -> bool:
    import numpy as np

    if (graphs := _stored_and_current(job, folder)) is None:
        return False
    stored, current = graphs
    return stored.agents != current.agents or not np.allclose(
        stored.weights, current.weights, rtol=0, atol=1e-9
    )


def _has_other_names(job: Graph, folder: Path) -> bool:
    graphs = _stored_and_current(job, folder)
    return graphs is not None and graphs[0].names != graphs[1].names


CORRECTIONS: list[Correction] = [
    Correction(
        Run,
        "an earlier dstorm mistook its model, which has gradient hooks, buffers that training"
        " updates, resized layers, parts in evaluation mode, or samples that affect each other",
        _has_unusual_model,
    ),
    Correction(
        Prepare,
        "an earlier dstorm guessed at what its data file declares, or took a row for the header",
        _was_misread,
    ),
    Correction(
        Graph, "an earlier dstorm misread the nodes or edges of its file", _is_another_graph
    ),
    Correction(
        Graph,
        "an earlier dstorm numbered the nodes of its file in another order than a data set's sites",
        _has_other_names,
    ),
]
"""Only ever added to, at the end."""
