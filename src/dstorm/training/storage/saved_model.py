"""A run's trained model: a plain state dict, with the recipe and data preparation in its header."""

import os
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.problem.losses import Function, Logistic
from dstorm.problem.models import MODELS, build_module
from dstorm.training import tensor_file
from dstorm.training.inputs.conversion import as_samples, cast
from dstorm.training.inputs.prepared import dense_inputs

if TYPE_CHECKING:
    from dstorm.data.dataset import Dataset
    from dstorm.training.task import Task

FORMAT = 1
FILE, SPARSE_FILE = "model.safetensors", "sparse.safetensors"
CHUNK, CHUNK_VALUES = 4096, 2**24


def header_for(
    run: Path, model: dict[str, Any], code: Path, task: "Task", dataset: "Dataset"
) -> dict[str, Any]:
    """All that is needed to build a run's module again, and to apply it to new rows."""
    autograd, shape = task.evaluator().autograd, dataset.shape
    logistic = isinstance(task.loss, Logistic)
    class_axis = 0 if logistic else 1
    if autograd.gives_outputs and dataset.classes and not logistic:
        with autograd.evaluating(task.start[0]):
            sizes = list(getattr(autograd.outputs(task.example[0]), "shape", ()))[1:]
        second = getattr(task.loss, "class_axis", None) == "second" or isinstance(
            task.loss, Function
        )
        if sizes == [1]:
            class_axis = 0
        elif not second and sizes[:-1] == list(task.example[1].shape[1:]):
            class_axis = len(sizes)
    return {
        "model": model,
        # Only a model from the user's own file is looked up again, and it may move with the run.
        "code_folder": os.path.relpath(code.resolve(), run.resolve())
        if ".py:" in model["kind"]
        else ".",
        "dtype": str(task.start.dtype).removeprefix("torch."),
        "inputs": str(task.example[0].dtype).removeprefix("torch."),
        "shape": shape,
        "outputs": task.example[1][0].numel() if logistic else dataset.outputs,
        "class_axis": class_axis,
        "preparation": dataset.preparation,
    }


def save_model(path: Path, module: nn.Module, header: dict[str, Any]) -> None:
    tensor_file.write(path, FORMAT, module.state_dict(), header)


def load_model(run: str | Path) -> nn.Module:
    """The module of a run's folder, or of one of its files, on the CPU, in evaluation mode."""
    return _open(Path(run))[0]


def column_names(run: Path, count: int) -> list[str]:
    targets = _open(run)[1]["preparation"].get("targets", [])
    numbered = [f"prediction_{number + 1}" for number in range(count)]
    return ["prediction"] if count == 1 else targets if len(targets) == count else numbered


def predict(run: Path, rows: Path) -> list[list[str]]:
    """For each row of a file, its labels as the training data spelled them, or numbers."""
    from dstorm.data.preparation.transform import decode, read_new_rows

    module, header = _open(run)
    preparation = header["preparation"]
    inputs = read_new_rows(preparation, rows)
    like = torch.empty(0, dtype=getattr(torch, header.get("inputs", header["dtype"])))
    step = max(2, min(CHUNK, CHUNK_VALUES // prod(header["shape"])))

    def outputs_of(start: int) -> torch.Tensor:
        chunk = dense_inputs(preparation, inputs, slice(start, start + step))
        return module(cast((chunk, None), (like, None), rows.name)[0])

    with torch.no_grad(), blamed(f"the model fails on the rows of {rows.name}"):
        outputs = _of_sparse(module, inputs, like)
        if outputs is None:
            outputs = torch.cat([*map(outputs_of, range(0, inputs.shape[0], step))])
    if not outputs.isfinite().all():
        raise DstormError(f"the model in {run} gives values that are not finite: its run diverged")
    return decode(header["preparation"], outputs.numpy(), header.get("class_axis", 1))


def _of_sparse(module: nn.Module, inputs: Any, like: torch.Tensor) -> torch.Tensor | None:
    """None unless the inputs are sparse, and the module's first layer is a dense one."""
    layers = [one for one in module.children() if type(one) is not nn.Flatten]
    if not (
        hasattr(inputs, "tocsr") and type(module) is nn.Sequential and type(layers[0]) is nn.Linear
    ):
        return None
    rows = as_samples(inputs, "the rows")[0].to(like.dtype)
    starts = range(0, len(rows), CHUNK)
    return torch.cat([module(rows[start : start + CHUNK].as_tensor()) for start in starts])


def _open(run: Path) -> tuple[nn.Module, dict[str, Any]]:
    path = run if run.is_file() else run / FILE
    if not path.is_file():
        example = next(iter(sorted(run.glob(f"**/{FILE}"))), None) if run.is_dir() else None
        hint = f"; name one run, such as {example.parent}" if example else ""
        raise DstormError(f"{run} holds no {FILE}{hint}")
    weights, header = tensor_file.read(path, FORMAT)
    if "model" not in header:
        raise DstormError(f"{path} is not a saved model")
    folder = path.parent / header["code_folder"]
    source = header["model"]["kind"].rpartition(":")[0]
    model = MODELS.build(header["model"], folder if (folder / source).exists() else Path())
    module = build_module(model, header["shape"], header["outputs"], seed=0)
    try:
        module.to(getattr(torch, header["dtype"])).load_state_dict(weights)
    except RuntimeError as error:
        raise DstormError(f"the model has changed since {path} was saved: {error}") from error
    return module.eval(), header
