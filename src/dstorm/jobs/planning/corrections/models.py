"""Which stored runs had their model's gradients computed wrongly."""

import json
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.jobs.records import Prepare, Run

if TYPE_CHECKING:
    from dstorm.problem.gradients.autograd import Autograd
    from dstorm.problem.samples.trees import Samples

_EXAMPLE_ROWS = 16


def has_unusual_model(job: Run, folder: Path) -> bool:
    is_users_model = ":" in job.model["kind"]
    if not is_users_model or not (job.dataset / Prepare.result).exists():
        return False
    return _was_trained_wrongly(json.dumps(job.model), job.study_folder, job.dataset.absolute())


@cache
def _was_trained_wrongly(model: str, study_folder: Path, data: Path) -> bool:
    """Whether a user's model, given as JSON, has a feature that an earlier release overlooked."""
    import torch

    from dstorm.problem.gradients import probe

    try:
        autograd, example = _on_first_rows(model, "null", study_folder, data)
        probe.examine(autograd, example, 1)
        with autograd.evaluating(autograd.layout.read(autograd.module)), blamed("the model fails"):
            outputs = autograd.module(example[0].clone())
    except DstormError:
        return True
    layers = [layer for layer in autograd.module.modules() if isinstance(layer, torch.nn.Linear)]
    resized = any(layer.weight.shape != (layer.out_features, layer.in_features) for layer in layers)
    works_in_chunks = autograd.chunks_in_evaluation and autograd.chunks_in_training
    all_in_training_mode = all(training for _, training in autograd.modes)
    # These could not be taken in chunks when the correction was made, and keep their folders.
    was_unchunked = autograd.computes_in_half or not torch.is_tensor(outputs)
    return resized or was_unchunked or not works_in_chunks or not all_in_training_mode


def has_misbatched_operation(job: Run, folder: Path) -> bool:
    loss = job.setup.get("loss")
    kinds = job.model["kind"], loss["kind"] if isinstance(loss, dict) else loss or ""
    has_users_code = any(":" in kind for kind in kinds)
    if not has_users_code or not (job.dataset / Prepare.result).exists():
        return False
    data = job.dataset.absolute()
    return _runs_misbatched(json.dumps(job.model), json.dumps(loss), job.study_folder, data)


@cache
def _runs_misbatched(model: str, loss: str, study_folder: Path, data: Path) -> bool:
    """Whether they run an operation that is wrong for many agents at once, or in chunks."""
    from dstorm.problem.gradients.operations import MISBATCHED, NOT_BY_SAMPLE, operations_of

    try:
        autograd, example = _on_first_rows(model, loss, study_folder, data)
        operations = operations_of(autograd, autograd.layout.read(autograd.module), example)
    except DstormError:
        return True
    return bool(operations & (MISBATCHED | NOT_BY_SAMPLE))


def _on_first_rows(
    model: str, loss: str, study_folder: Path, data: Path
) -> tuple["Autograd", "Samples"]:
    """The model with its loss, both given as JSON, and a few samples of the prepared data."""
    import torch

    from dstorm.data.dataset import Dataset
    from dstorm.problem.gradients.autograd import Autograd
    from dstorm.problem.losses import LOSSES
    from dstorm.problem.models import MODELS, build_module
    from dstorm.training.inputs.default_loss import default_loss
    from dstorm.training.inputs.prepared import dense_inputs

    dataset = Dataset.open(data)
    if dataset.preparation.named:
        raise DstormError("no earlier release took a dict of inputs")
    inputs = dense_inputs(dataset.preparation, dataset.train_inputs, slice(_EXAMPLE_ROWS))
    has_targets = dataset.task != "no targets"
    targets = torch.tensor(dataset.train_targets[:_EXAMPLE_ROWS]) if has_targets else None
    recipe = MODELS.build(json.loads(model), study_folder)
    module = build_module(recipe, inputs.shape[1:], dataset.outputs, seed=0).float()
    entry = json.loads(loss)
    built = LOSSES.build(entry, study_folder) if entry else default_loss(dataset)
    return Autograd(module, built), (inputs, targets)
