"""Which stored runs had their model's gradients computed wrongly."""

import json
from functools import cache
from pathlib import Path

from dstorm.base.errors import DstormError
from dstorm.jobs.records import Prepare, Run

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
