"""Digests of a run's data, settings and code, so that no other run resumes its checkpoint."""

import sys
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.io.files import digest, file_digest
from dstorm.base.own_imports import imported_files
from dstorm.base.plugins import code_digests
from dstorm.methods.parts.local_optimizer import parts_of
from dstorm.problem.gradients.probe import gradient_tolerance, tolerance_of
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sources import ResidentShards
from dstorm.problem.samples.sparse import SparseRows
from dstorm.problem.samples.trees import Samples, count, leaves, rows_of
from dstorm.training.evaluation.rows import slices_by_agent
from dstorm.training.formats.tensor_file import checksum, peek
from dstorm.training.storage.checkpoint import Checkpoint
from dstorm.training.storage.identity import Identity
from dstorm.training.storage.live_code import live_digest
from dstorm.training.task import Task


def checkpoint_for(task: Task, path: Path) -> Checkpoint:
    """Open this run's checkpoint. Every rank must call this."""
    facts = _facts(task)
    autograd = task.autograd()  # sets `task.trial_gradient`
    assert task.budget
    facts_without_budget = facts | {"parts": facts["parts"][:-1]}
    identity = Identity(
        run=digest(facts),
        description=task.description | _user_code(task) | _code_in_memory(task),
        trial_gradient=task.trial_gradient,
        digest_without_budget=digest(facts_without_budget),
        budget=task.budget.identity(),
    )
    tolerance = gradient_tolerance(tolerance_of(autograd))
    stored = _stored_chunk_trial(path, identity, tolerance) if task.world.rank == 0 else None
    task.chunks_confirmed = task.chunks_confirmed or task.world.broadcast(stored)
    task.evaluator()
    identity = identity._replace(chunks_confirmed=task.chunks_confirmed)
    return Checkpoint(path, identity, task.execution.checkpoint_seconds, task.world, tolerance)


def _stored_chunk_trial(path: Path, identity: Identity, tolerance: float) -> list[bool] | None:
    """What this same run found out about chunks before it was stopped, if the file has that."""
    header = peek(path)
    # A damaged header may lack anything. `Checkpoint.load` will say so, and set the file aside.
    with suppress(KeyError, TypeError, ValueError, DstormError):
        if not identity.difference_from(header, tolerance):
            return header["chunks_confirmed"]
    return None


def _user_code(task: Task) -> dict[str, str]:
    """Digests of the user's compression, and of the files that the user's classes import."""
    compression = task.conditions.compression
    digests = {"the compression's code": digest(code_digests(type(compression)))}
    parts = (task.module, task.method, task.loss, compression, *task.setup.components())
    parts += (*parts_of(task.method), *task.conditions.rules())
    files = {file for part in parts for file in imported_files(type(part))}
    return digests | {f"the module {file.name}": file_digest(file)[:12] for file in files}


def _code_in_memory(task: Task) -> dict[str, str]:
    """Digests of the user's code as it runs. Each version of Python has keys of its own."""
    parts = {
        "model": task.module,
        "loss": task.loss,
        "method": task.method,
        "optimizer or schedule": parts_of(task.method),
        "compression": task.conditions.compression,
        "attack": task.conditions.attack,
        "aggregation": task.conditions.aggregation,
        "penalty": task.setup.penalty,
        "regularizer": task.setup.regularizer,
        "metrics": task.setup.metrics,
    }
    digests = {}
    for name, part in parts.items():
        # The trial gradient shows which values matter to these two. Others may be a clock's.
        with_values = name not in ("model", "loss")
        if found := live_digest(part, with_values):
            digests[f"the code of the {name}, in {sys.implementation.cache_tag}"] = found
    return digests


def _facts(task: Task) -> dict[str, Any]:
    """The data, start, graph and settings, in a form that is the same at every rank count.

    Checkpoints store only the digest of this, so its keys and values must stay as they are. Those
    of format 1 have nothing else to tell their run by.
    """
    module = task.module
    tensors = {
        name: value for name, value in module.state_dict().items() if isinstance(value, Tensor)
    }
    links = (task.conditions.activity, *task.conditions.rules())
    given = (*links, task.method, *parts_of(task.method), task.setup.regularizer, task.budget)
    parts = [part for part in given if part]
    return {
        "by agent": _checksums_by_agent(task),
        "model": [checksum(tensors), code_digests(type(module))],
        "layers": [type(layer).__name__ for layer in module.modules()],
        "mixing": checksum({"weights": torch.from_numpy(task.topology.weights)}),
        "loss": "mse_loss" if task.loss.kind == "mse" else task.loss.kind,
        "parts": [[part.identity(), code_digests(type(part))] for part in parts],
        "run": [task.setup.model_dump(include={"record_every"})["record_every"], task.seed],
    }


def _checksums_by_agent(task: Task) -> list[list[str]]:
    """For the shards, the evaluation set, the test set and the start: each agent's checksum."""
    if not isinstance(task.data, ResidentShards):
        raise DstormError("a stream cannot be read again, so its run takes no checkpoint")
    agents = task.topology.agents

    def local_parts(common: Samples | None) -> list[Samples]:
        if not common:
            return []
        slices = slices_by_agent(count(common), agents, task.world.agents(agents))
        return [rows_of(common, rows) for rows in slices]

    starts = [(row, row[:0]) for row in task.start]  # as samples without targets
    groups = [task.data.shards(), local_parts(task.evaluation), local_parts(task.test), starts]
    local = [[_checksum_of(samples, task.start.dtype) for samples in group] for group in groups]
    by_rank = task.world.all_gather(local)
    return [list(chain.from_iterable(group)) for group in zip(*by_rank, strict=True)]


def _checksum_of(samples: Samples, dtype: torch.dtype) -> str:
    """Real numbers are first cast to `dtype`, and integers to int64. Pixels stay bytes."""
    inputs, targets = samples
    if isinstance(inputs, Pixels):  # its parts and the targets go by the names b, m, s and t
        return checksum(dict(zip("bmst", leaves((inputs.parts(), targets)), strict=False)))
    if isinstance(inputs, SparseRows):
        inputs = inputs.parts()
    tensors = {}
    for side, tree in (("inputs", inputs), ("targets", targets)):
        for number, part in enumerate(leaves(tree)):
            if not part.is_complex():
                part = part.to(dtype if part.is_floating_point() else torch.int64)
            tensors[f"{side}{number or ''}"] = part
    return checksum(tensors)
