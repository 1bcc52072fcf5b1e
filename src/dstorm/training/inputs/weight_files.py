"""Reading a `start` or a `reference` from a file or an array, and storing a solved optimum."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.format import MAGIC_PREFIX
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.problem.layout import Layout
from dstorm.problem.module_state import assign
from dstorm.training.formats import frozen_base, tensor_file
from dstorm.training.inputs.conversion import as_tensor

FORMAT = 1
"""Of a stored optimum."""


def save_point(path: Path, x: Tensor) -> None:
    """Store one row of weights, as `read_rows` reads it."""
    tensor_file.write(path, FORMAT, {"x": x}, {"point": True})


def read_rows(source: Path | Any, module: nn.Module, *, agents: int, key: str) -> Tensor:
    """Weights in float64, of shape (1, parameters) or (agents, parameters).

    `source` is a file or an array, and `key` the setting that gave it. A saved model is also
    loaded into `module`, buffers and all.
    """
    layout = Layout(module)
    name = key
    weights = source
    header: dict[str, Any] = {}
    if isinstance(source, Path):
        name = f"the {key} file {source.name}"
        weights, header = _read_file(source)
    if isinstance(weights, dict):
        try:
            _assign_frozen(module, weights)
            frozen_base.load_weights(module, weights, header, name)
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise DstormError(f"{name} holds another model: {reason}") from None
        weights = layout.read(module)
    rows = as_tensor(weights).double()
    if rows.shape not in ((layout.size,), (1, layout.size), (agents, layout.size)):
        each = f", or {agents} such rows, one for each agent" if agents > 1 else ""
        raise DstormError(
            f"{name} has the shape {list(rows.shape)}, but needs the model's {layout.size:,}"
            f" trainable parameters as one row{each}"
        )
    if not rows.isfinite().all():
        raise DstormError(f"{name} has values that are not finite")
    return rows.reshape(-1, layout.size)


def _assign_frozen(module: nn.Module, weights: dict[str, Tensor]) -> None:
    """Loading writes in place, and a large frozen base is still the user's own memory."""
    for name, parameter in module.named_parameters(remove_duplicate=False):
        values = weights.get(name)
        if not parameter.requires_grad and values is not None and values.shape == parameter.shape:
            assign(parameter, values)


def _read_file(path: Path) -> tuple[np.ndarray | Tensor | dict[str, Tensor], dict[str, Any]]:
    """A .npy array, a stored optimum, or a state dict that dstorm or the user saved."""
    try:
        with path.open("rb") as file:
            if file.read(len(MAGIC_PREFIX)) == MAGIC_PREFIX:
                return np.load(path, allow_pickle=False), {}
        with safe_open(path, "pt") as stored:
            if "dstorm" not in (stored.metadata() or {}):
                return load_file(path), {}
    except (OSError, ValueError, EOFError, SafetensorError) as error:
        raise DstormError(
            f"{path} is no whole .npy array or safetensors file ({error}): save the weights with"
            " numpy.save or safetensors.torch.save_file"
        ) from None
    tensors, header = tensor_file.read(path, frozen_base.FORMAT)
    return tensors["x"] if "point" in header else tensors, header
