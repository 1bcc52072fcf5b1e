"""Starts and references that come from a file or an array."""

from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.problem.layout import Layout
from dstorm.training import tensor_file
from dstorm.training.inputs.conversion import as_tensor

FORMAT = 1
"""Of a stored optimum. Saved models, which are read here too, have the same."""


def save_point(path: Path, x: Tensor) -> None:
    tensor_file.write(path, FORMAT, {"x": x}, {"point": True})


def rows_from(given: Any, module: nn.Module, most: int, key: str) -> Tensor:
    """One row or `most`, in float64. A saved model is loaded into `module`, buffers and all."""
    layout, name = (
        Layout(module),
        f"the {key} file {given.name}" if isinstance(given, Path) else key,
    )
    if isinstance(given, Path) and isinstance(given := _read(given), dict):
        try:
            module.load_state_dict(given)
        except RuntimeError as error:
            raise DstormError(
                f"{name} holds another model: {' '.join(str(error).split())}"
            ) from None
        given = layout.read(module)
    rows = as_tensor(given).double()
    if rows.shape not in ((layout.size,), (1, layout.size), (most, layout.size)):
        each = f", or {most} such rows, one for each agent" * (most > 1)
        raise DstormError(
            f"{name} has the shape {list(rows.shape)}, but needs the model's {layout.size:,}"
            f" trainable parameters as one row{each}"
        )
    if not rows.isfinite().all():
        raise DstormError(f"{name} has values that are not finite")
    return rows.reshape(-1, layout.size)


def _read(path: Path) -> np.ndarray | Tensor | dict[str, Tensor]:
    try:
        with path.open("rb") as file:
            if file.read(6) == b"\x93NUMPY":
                return np.load(path, allow_pickle=False)
        with safe_open(path, "pt") as stored:
            if "dstorm" not in (stored.metadata() or {}):
                return load_file(path)
    except (OSError, ValueError, EOFError, SafetensorError) as error:
        raise DstormError(
            f"{path} is no whole .npy array or safetensors file ({error}): save the weights with"
            " numpy.save or safetensors.torch.save_file"
        ) from None
    tensors, header = tensor_file.read(path, FORMAT)
    return tensors["x"] if "point" in header else tensors
