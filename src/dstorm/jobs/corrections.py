"""Faults that were mended after a release, and the stored jobs that must run again because of them.

A job's folder notes how many corrections there were when it was made. If a later one affects it,
the job gets a new folder, as do those that need it. Every other job keeps its identity.
"""

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from dstorm.base.errors import DstormError
from dstorm.jobs.records import Prepare, Record, Run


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
    from dstorm.problem import probe
    from dstorm.problem.autograd import Autograd
    from dstorm.problem.models import MODELS, build_module
    from dstorm.training.prepared import usual_loss

    dataset = Dataset.open(data)
    example = torch.tensor(dataset.train_inputs[:16]), torch.tensor(dataset.train_targets[:16])
    try:
        recipe = MODELS.build(json.loads(model), code)
        module = build_module(recipe, example[0].shape[1:], dataset.outputs, seed=0).float()
        general = Autograd(module, usual_loss(dataset))
        probe.examine(general, example, 1)
    except DstormError:
        return True
    dense = [layer for layer in module.modules() if isinstance(layer, torch.nn.Linear)]
    resized = any(one.weight.shape != (one.out_features, one.in_features) for one in dense)
    plain = general.chunks_in_evaluation and general.chunks_in_training
    return resized or not plain or not all(mode for _, mode in general.modes)


CORRECTIONS: list[Correction] = [
    Correction(
        Run,
        "an earlier dstorm mistook its model, which has gradient hooks, buffers that training"
        " updates, resized layers, parts in evaluation mode, or samples that affect each other",
        _has_unusual_model,
    ),
]
"""Only ever added to, at the end."""
