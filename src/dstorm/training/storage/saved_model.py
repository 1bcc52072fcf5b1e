"""Saving a run's trained model, loading it again, and predicting with it.

The file is a plain state dict, or with `save: trainable` its trained part. Its header has the
model's settings and the data's preparation.
"""

import os
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.data.fitted import Preparation
from dstorm.problem.losses import Function, Logistic, NextToken
from dstorm.problem.models import MODELS, build_module
from dstorm.problem.outputs import logits_of
from dstorm.problem.samples.trees import call, leaves, mapped
from dstorm.training.formats import frozen_base, tensor_file
from dstorm.training.inputs.conversion import as_samples, cast
from dstorm.training.inputs.prepared import dense_inputs

if TYPE_CHECKING:
    from dstorm.data.dataset import Dataset
    from dstorm.training.task import Task

FORMAT = 1
FILE = "model.safetensors"
SPARSE_FILE = "sparse.safetensors"
_CHUNK_ROWS = 4096
_CHUNK_VALUES = 2**24


def header_for(
    run: Path, model: dict[str, Any], code: Path, task: "Task", dataset: "Dataset"
) -> dict[str, Any]:
    """All that is needed to build a run's module again, and to apply it to new rows.

    `run` is the run's folder, `model` the model's settings, and `code` the study's folder.
    """
    inputs, targets = task.example
    # Only a model from the user's own file is looked up again, and it may move with the run.
    code_folder = os.path.relpath(code.resolve(), run.resolve()) if ".py:" in model["kind"] else "."
    header = {
        "model": model,
        "code_folder": code_folder,
        "dtype": str(task.start.dtype).removeprefix("torch."),
        "inputs": str(leaves(inputs)[0].dtype).removeprefix("torch."),
        "shape": dataset.shape,
        "outputs": targets[0].numel() if isinstance(task.loss, Logistic) else dataset.outputs,
        "class_axis": _class_axis(task, dataset),
        "preparation": dataset.preparation.to_json(),
    }
    if task.setup.save == "trainable":
        header["base"] = frozen_base.base_checksum(task.module, _stored_names(task))
        header["stored"] = sorted(_stored_names(task))
        header["seed"] = task.seed  # frozen weights may be random ones
    return header


def _stored_names(task: "Task") -> set[str]:
    """What `save: trainable` stores. Buffers that training updates, or a start file sets, too."""
    with_buffers = bool(task.evaluator().autograd.buffers.rows) or task.setup.start != "shared"
    names = frozen_base.trained_names(task.module, with_buffers)
    return names & task.module.state_dict().keys()


def _class_axis(task: "Task", dataset: "Dataset") -> int:
    """The axis of the outputs that has a score for each class; or 0 if a score's sign decides."""
    if isinstance(task.loss, Logistic):
        return 0
    autograd = task.evaluator().autograd
    if isinstance(task.loss, NextToken):
        return 2
    if not autograd.gives_outputs or not dataset.classes:
        return 1
    inputs, targets = task.example
    with autograd.evaluating(task.start[0]):
        sizes = list(getattr(logits_of(autograd.outputs(inputs)), "shape", ()))[1:]
    if sizes == [1]:
        return 0
    if isinstance(task.loss, Function) or getattr(task.loss, "class_axis", None) == "second":
        return 1
    classes_come_last = sizes[:-1] == list(targets.shape[1:])
    return len(sizes) if classes_come_last else 1


def save_model(path: Path, module: nn.Module, header: dict[str, Any]) -> None:
    state = module.state_dict()
    if "base" in header:
        trained = {name: state[name] for name in header["stored"]}
        tensor_file.write(path, frozen_base.FORMAT, trained, header)
    else:
        tensor_file.write(path, FORMAT, state, header)


def load_model(run: str | Path) -> nn.Module:
    """Load the model that a run saved.

    Args:
        run: The run's folder, or one of its model files, such as `sparse.safetensors`.

    Returns:
        The module, on the CPU and in evaluation mode. It takes prepared inputs; to apply it to
        the rows of a file, use the command `dstorm predict`. After `save: trainable`, the frozen
        weights are built again, and must have the checksum that the run stored.

    Example:
        >>> model = dstorm.load_model("my-run")
        >>> model(torch.zeros(5, 4, dtype=torch.float64)).shape
        torch.Size([5, 2])
    """
    module, _ = _open(Path(run))
    return module


def column_names(run: Path, count: int) -> list[str]:
    """The headings for predictions that have `count` columns."""
    if count == 1:
        return ["prediction"]
    _, header = _open(run)
    targets = Preparation.from_json(header["preparation"]).targets.listed
    if len(targets) == count:
        return targets
    return [f"prediction_{number}" for number in range(1, count + 1)]


def predict(run: Path, rows: Path) -> list[list[str]]:
    """For each row of a file, its labels as the training data spelled them, or numbers."""
    from dstorm.data.preparation.transform import decode, read_new_rows

    module, header = _open(run)
    preparation = Preparation.from_json(header["preparation"])
    inputs = read_new_rows(preparation, rows)
    dtype = getattr(torch, header.get("inputs", header["dtype"]))
    template = torch.empty(0, dtype=dtype), None
    step = max(2, min(_CHUNK_ROWS, _CHUNK_VALUES // prod(header["shape"])))

    def dense_outputs(start: int) -> torch.Tensor:
        chunk = dense_inputs(preparation, inputs, slice(start, start + step))
        if not preparation.named:
            chunk, _ = cast((chunk, None), template, rows.name)
            return logits_of(module(chunk))
        real = getattr(torch, header["dtype"])
        chunk = mapped(lambda part: part.to(real) if part.is_floating_point() else part, chunk)
        return logits_of(call(module, chunk))

    with torch.no_grad(), blamed(f"the model fails on the rows of {rows.name}"):
        if hasattr(inputs, "tocsr") and _starts_with_linear(module):
            outputs = _sparse_outputs(module, inputs, dtype)
        else:
            outputs = torch.cat([dense_outputs(start) for start in range(0, inputs.shape[0], step)])
    if not outputs.isfinite().all():
        raise DstormError(f"the model in {run} gives values that are not finite: its run diverged")
    return decode(preparation, outputs.numpy(), header.get("class_axis", 1))


def _starts_with_linear(module: nn.Module) -> bool:
    """Such a module takes sparse tensors."""
    layers = [layer for layer in module.children() if type(layer) is not nn.Flatten]
    return type(module) is nn.Sequential and type(layers[0]) is nn.Linear


def _sparse_outputs(module: nn.Module, inputs: Any, dtype: torch.dtype) -> torch.Tensor:
    rows = as_samples(inputs, "the rows")[0].to(dtype)
    starts = range(0, len(rows), _CHUNK_ROWS)
    return torch.cat([module(rows[start : start + _CHUNK_ROWS].as_tensor()) for start in starts])


def _open(run: Path) -> tuple[nn.Module, dict[str, Any]]:
    """The module, and the header that `header_for` made."""
    path = run if run.is_file() else run / FILE
    if not path.is_file():
        example = next(iter(sorted(run.glob(f"**/{FILE}"))), None) if run.is_dir() else None
        hint = f"; name one run, such as {example.parent}" if example else ""
        raise DstormError(f"{run} holds no {FILE}{hint}")
    weights, header = tensor_file.read(path, frozen_base.FORMAT)
    if "model" not in header:
        raise DstormError(f"{path} is not a saved model")
    folder = path.parent / header["code_folder"]
    source = header["model"]["kind"].rpartition(":")[0]
    if not (folder / source).exists():  # the run has moved without the user's file
        folder = Path()
    model = MODELS.build(header["model"], folder)
    module = build_module(model, header["shape"], header["outputs"], seed=header.get("seed", 0))
    try:
        module.to(getattr(torch, header["dtype"]))
        frozen_base.load_weights(module, weights, header, str(path))
    except RuntimeError as error:
        raise DstormError(f"the model has changed since {path} was saved: {error}") from error
    return module.eval(), header
