"""Which stored runs have a wrong loss, accuracy, F1 or AUC."""

import json
from functools import cache
from pathlib import Path

from dstorm.base.errors import DstormError
from dstorm.jobs.records import Prepare, Run, Solve

_EXAMPLE_ROWS = 256


def was_measured_wrongly(job: Run, folder: Path) -> bool:
    loss = job.setup.get("loss") or {}
    is_users_loss = ":" in loss.get("kind", "")
    has_classes_last = loss.get("class_axis") == "last"
    has_auc = any(metric["kind"] == "auc" for metric in job.setup.get("metrics") or [])
    if isinstance(job, Solve) or not (is_users_loss or has_classes_last or has_auc):
        return False
    if not (job.dataset / Prepare.result).exists():
        return False
    from dstorm.data.dataset import Dataset

    dataset = Dataset.open(job.dataset)
    if dataset.train_targets is None:
        return False
    if has_auc and len(dataset.classes or ()) > 2:
        return True
    if has_classes_last:  # which was not applied to soft labels
        return dataset.train_targets.ndim > 2 and not dataset.classes
    entries = json.dumps([job.model, loss])
    return is_users_loss and _was_misread(entries, job.study_folder, job.dataset.absolute())


@cache
def _was_misread(entries: str, study_folder: Path, data: Path) -> bool:
    """Whether a user's function is refused now, or classifies other than its shapes suggest."""
    import torch

    from dstorm.base.plugins import blamed
    from dstorm.data.dataset import Dataset
    from dstorm.problem.losses import LOSSES, Function, Loss
    from dstorm.problem.models import MODELS, build_module
    from dstorm.training.inputs.input_types import with_working_types
    from dstorm.training.inputs.prepared import dense_inputs

    model_entry, loss_entry = json.loads(entries)
    dataset = Dataset.open(data)
    if dataset.preparation.named:  # no earlier release took a dict of inputs
        return False
    rows = slice(None, None, max(1, dataset.train_rows // _EXAMPLE_ROWS))
    inputs = dense_inputs(dataset.preparation, dataset.train_inputs, rows)
    targets = torch.tensor(dataset.train_targets[rows])
    try:
        loss = LOSSES.build(loss_entry, study_folder)
        if not isinstance(loss, Function):
            return False
        recipe = MODELS.build(model_entry, study_folder)
        module = build_module(recipe, inputs.shape[1:], dataset.outputs, seed=0).float()
        inputs, targets = with_working_types(module, loss, (inputs, targets))
        with torch.no_grad(), blamed("the model fails"):
            outputs = module.eval()(inputs)
            now = loss.classified(outputs, targets)
    except DstormError:
        return True
    by_shape = Loss.classified(loss, outputs, targets)
    if now is None or by_shape is None:
        return now is not by_shape
    same_labels = torch.equal(now[1].clamp(min=-1), by_shape[1].clamp(min=-1))
    return not (same_labels and torch.equal(now[0], by_shape[0]))
