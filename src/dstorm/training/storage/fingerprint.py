"""What a checkpoint remembers of its run, so that no other run resumes it."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.io.files import digest, file_digest
from dstorm.base.own_imports import imported_files
from dstorm.base.plugins import code_digests
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sampling import Resident
from dstorm.problem.samples.sparse import SparseRows
from dstorm.problem.samples.trees import Samples, count, leaves, rows_of
from dstorm.training.evaluation.metrics import share_of
from dstorm.training.storage.checkpoint import Checkpoint, Identity
from dstorm.training.task import Task
from dstorm.training.tensor_file import checksum


def checkpoint_for(task: Task, path: Path) -> Checkpoint:
    """A collective."""
    facts = _facts(task)
    task.evaluator()  # which takes the trial step
    code = {"the compression's code": digest(code_digests(type(task.conditions.compression)))}
    parts = task.module, task.method, task.loss, task.conditions.compression
    imported = (imported_files(type(part)) for part in (*parts, *task.setup.components()))
    code |= {f"the module {file.name}": file_digest(file)[:12] for file in set().union(*imported)}
    assert task.budget
    digest_without_budget = digest(facts | {"parts": facts["parts"][:-1]})
    identity = Identity(
        digest(facts),
        task.description | code,
        task.trial_gradient,
        digest_without_budget,
        task.budget.identity(),
    )
    return Checkpoint(path, identity, task.execution.checkpoint_seconds, task.world)


def _facts(task: Task) -> dict[str, Any]:
    """The data, start, graph and settings, whatever the rank count. Format 1 has only their digest,
    so this must stay as it is for every run that format could hold."""
    if not isinstance(task.data, Resident):
        raise DstormError("a stream cannot be read again, so its run takes no checkpoint")

    def summed(samples: Samples) -> str:
        def stored(part: Tensor) -> Tensor:
            kind = task.start.dtype if part.is_floating_point() else torch.int64
            return part if part.is_complex() else part.to(kind)

        if isinstance(samples[0], SparseRows):
            samples = samples[0].parts(), samples[1]
        if isinstance(samples[0], Pixels):  # whose bytes are not to be widened
            return checksum(
                dict(zip("bmst", leaves((samples[0].parts(), samples[1])), strict=False))
            )
        return checksum(
            {
                f"{side}{number or ''}": stored(part)
                for side, tree in zip(("inputs", "targets"), samples, strict=True)
                for number, part in enumerate(leaves(tree))
            }
        )

    agents, setup, module = task.topology.agents, task.setup, task.module
    own = task.world.agents(agents)
    common = (
        [rows_of(one, cut) for cut in share_of(count(one), agents, own)] if one else []
        for one in (task.evaluation, task.test)
    )
    groups = [task.data.shards(), *common, [(row, row[:0]) for row in task.start]]
    by_group = zip(*task.world.all_gather([[*map(summed, group)] for group in groups]), strict=True)
    state = {name: one for name, one in module.state_dict().items() if isinstance(one, Tensor)}
    parts = [part for part in (task.method, setup.regularizer, task.budget) if part]
    return {
        "by agent": [[one for rank in ranks for one in rank] for ranks in by_group],
        "model": [checksum(state), code_digests(type(module))],
        "layers": [type(layer).__name__ for layer in module.modules()],
        "mixing": checksum({"weights": torch.from_numpy(task.topology.weights)}),
        "loss": {"mse": "mse_loss"}.get(task.loss.kind, task.loss.kind),
        "parts": [[part.identity(), code_digests(type(part))] for part in parts],
        "run": [setup.model_dump(include={"record_every"})["record_every"], task.seed],
    }
