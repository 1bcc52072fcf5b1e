"""A run's trained model: a plain state dict, with the recipe and data preparation in its header."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from dstorm.base.errors import DstormError
from dstorm.problem.models import MODELS, build_module
from dstorm.training import tensor_file

FORMAT = 1
FILE = "model.safetensors"
CHUNK = 4096


def save_model(
    run: Path, module: nn.Module, model: dict[str, Any], code: Path, dtype: str, dataset: Any
) -> None:
    header = {
        "model": model,
        # Only a model from the user's own file is looked up again, and it may move with the run.
        "code_folder": os.path.relpath(code, run) if ".py:" in model["kind"] else ".",
        "dtype": dtype,
        "shape": list(dataset.train_inputs.shape[1:]),
        "outputs": dataset.outputs,
        "preparation": dataset.preparation,
    }
    tensor_file.write(run / FILE, FORMAT, module.state_dict(), header)


def load_model(run: str | Path) -> nn.Module:
    """The trained module of a run's folder, on the CPU and in evaluation mode."""
    return _open(Path(run))[0]


def predict(run: Path, rows: Path) -> list[str]:
    """For each row of a file, its label as the training data spelled it, or its number."""
    from dstorm.data.transform import decode, read_new_rows

    module, header = _open(run)
    inputs = torch.tensor(read_new_rows(header["preparation"], rows))
    with torch.no_grad():
        chunks = inputs.to(getattr(torch, header["dtype"])).split(CHUNK)
        outputs = torch.cat([module(chunk) for chunk in chunks])
    if not outputs.isfinite().all():
        raise DstormError(f"the model in {run} gives values that are not finite: its run diverged")
    return decode(header["preparation"], outputs.numpy())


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
