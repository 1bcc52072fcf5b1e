"""Bugs that were fixed after a release, and the stored jobs that must run again because of them.

A job's folder notes how many corrections there were when it was made. If a later one affects it,
the job gets a new folder, as do those that need it. Every other job keeps its identity.
"""

import json
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dstorm.base.errors import DstormError
from dstorm.jobs.records import Graph, Prepare, Record, Run

if TYPE_CHECKING:
    from dstorm.graphs.topology import Topology

_EXAMPLE_ROWS = 16


class Correction(NamedTuple):
    stage: type[Record]
    reason: str
    """What the user is told."""
    affects: Callable[[Any, Path], bool]
    """Given a job's record and its folder, whether the stored result may be wrong."""


def _has_unusual_model(job: Run, folder: Path) -> bool:
    is_users_model = ":" in job.model["kind"]
    if not is_users_model or not (job.dataset / Prepare.result).exists():
        return False
    return _was_trained_wrongly(json.dumps(job.model), job.study_folder, job.dataset.absolute())


@cache
def _was_trained_wrongly(model: str, study_folder: Path, data: Path) -> bool:
    """Whether a user's model, given as JSON, has a feature that an earlier release overlooked."""
    import torch

    from dstorm.data.dataset import Dataset
    from dstorm.problem.gradients import probe
    from dstorm.problem.gradients.autograd import Autograd
    from dstorm.problem.models import MODELS, build_module
    from dstorm.training.default_loss import default_loss
    from dstorm.training.inputs.prepared import dense_inputs

    dataset = Dataset.open(data)
    inputs = dense_inputs(dataset.preparation, dataset.train_inputs, slice(_EXAMPLE_ROWS))
    example = inputs, torch.tensor(dataset.train_targets[:_EXAMPLE_ROWS])
    try:
        recipe = MODELS.build(json.loads(model), study_folder)
        module = build_module(recipe, example[0].shape[1:], dataset.outputs, seed=0).float()
        autograd = Autograd(module, default_loss(dataset))
        probe.examine(autograd, example, 1)
    except DstormError:
        return True
    layers = [layer for layer in module.modules() if isinstance(layer, torch.nn.Linear)]
    resized = any(layer.weight.shape != (layer.out_features, layer.in_features) for layer in layers)
    works_in_chunks = autograd.chunks_in_evaluation and autograd.chunks_in_training
    all_in_training_mode = all(training for _, training in autograd.modes)
    return resized or not works_in_chunks or not all_in_training_mode


def _was_misread(job: Prepare, folder: Path) -> bool:
    """Prepare data from a file or from OpenML again, and compare it with what is stored."""
    if not (folder / job.result).exists() or not (job.data.train or job.data.openml):
        return False
    from dstorm.data.stale_data import differs_now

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

    graphs = _stored_and_current(job, folder)
    if graphs is None:
        return False
    stored, current = graphs
    return stored.agents != current.agents or not np.allclose(
        stored.weights, current.weights, rtol=0, atol=1e-9
    )


def _has_other_names(job: Graph, folder: Path) -> bool:
    graphs = _stored_and_current(job, folder)
    return graphs is not None and graphs[0].names != graphs[1].names


def _had_wrong_spectrum(job: Run, folder: Path) -> bool:
    """Whether the method may read ρ̃ or the least eigenvalue, and was told another value."""
    network = job.setup.get("network") or {}
    # A tuned method runs again if its candidates do.
    if isinstance(job.method, Path) or not job.topology.exists():
        return False
    if job.method.get("kind") != "deepstorm" and ":" not in job.method.get("kind", ""):
        return False
    if not (network.get("repeats") or (network | job.method).get("consensus_step")):
        return False
    from dstorm.graphs.spectrum import repeated_spectrum
    from dstorm.graphs.topology import Topology
    from dstorm.methods import METHODS
    from dstorm.network.conditions import Conditions
    from dstorm.training.link_checks import conditions_for

    method = METHODS.build(job.method, job.study_folder)
    links = conditions_for(method, Conditions.parse(network), job.study_folder, "method")
    topology = Topology.open(job.topology)
    spectrum = repeated_spectrum(topology, links.exact_step, links.repeats)
    if not math.isclose(spectrum.rho, topology.rho**links.repeats):
        return True
    is_users_method = ":" in method.kind
    return is_users_method and not math.isclose(spectrum.least_eigenvalue, topology.eigenvalues[0])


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
    Correction(
        Run,
        "an earlier dstorm told its method a ρ̃ that left out `consensus_step` or `repeats`",
        _had_wrong_spectrum,
    ),
]
"""Only append to this list: a correction's index enters the digests of the jobs that it affects."""
