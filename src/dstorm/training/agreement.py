"""Telling whether two ranks, or a run and its checkpoint, have the same problem."""

import functools
import hashlib
import inspect
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.io.files import digest
from dstorm.base.settings import Settings
from dstorm.network.transport.world import World
from dstorm.problem.module_state import tensors_of
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sparse import SparseRows
from dstorm.training.tensor_file import checksum

Description = dict[str, str]
"""By path, a short text for each setting. A path that only one side has is not compared, since
another version of PyTorch may give its layers more attributes."""
_CAPTURED = (Tensor, np.ndarray, nn.Module, functools.partial, type(lambda: None))


def describe(parts: Mapping[str, Any], module: nn.Module) -> Description:
    """The settings in these objects. The module's own tensors are compared apart from this."""
    seen = {id(tensor) for tensor in (*module.parameters(), *module.buffers())}
    return dict(entry for path, part in parts.items() for entry in _entries(path, part, seen))


def _entries(path: str, value: Any, seen: set[int]) -> Iterator[tuple[str, str]]:
    if value is None or isinstance(value, bool | int | float | str | np.number):
        yield path, f"{value!r:.80}"
    elif isinstance(value, tuple | list) and all(isinstance(one, int | float) for one in value):
        yield path, str(value) if len(value) < 8 else digest(value)
    elif id(value) in seen:
        return
    elif isinstance(value, Tensor):
        if value.is_leaf:
            yield path, checksum({"": value})[:12]
    elif isinstance(value, np.ndarray):
        content = repr(value.tolist()).encode() if value.dtype == object else value.tobytes()
        yield path, hashlib.sha256(content).hexdigest()[:12]
    else:
        seen.add(id(value))
        named = value if inspect.isroutine(value) else type(value)
        yield path, f"{len(value)} parts" if isinstance(value, tuple) else named.__name__
        for name, part in _parts(value).items():
            yield from _entries(f"{path}.{name}", part, seen)


def _parts(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, Settings):
        function = getattr(type(value), "function", None)
        return dict(value) | ({"function": function} if function else {})
    if isinstance(value, tuple | list | Mapping):
        return value if isinstance(value, Mapping) else dict(enumerate(value))
    if isinstance(value, Pixels):
        return vars(value)
    if isinstance(value, SparseRows):
        return {"starts": value.starts, "columns": value.columns.long(), "values": value.values}
    if isinstance(value, functools.partial):
        return {"function": value.func, **dict(enumerate(value.args)), **value.keywords}
    if inspect.isfunction(value):
        return _of_function(value)
    if isinstance(value, nn.Module):
        own = {key: one for key, one in vars(value).items() if key[0] != "_"}
        tensors = dict(value._parameters.items()) | dict(value._buffers.items())
        return own | tensors | dict(value.named_children())
    if callable(value) and not inspect.isclass(value):
        return {key: one for key, one in getattr(value, "__dict__", {}).items() if key[0] != "_"}
    return {}


def _of_function(function: Any) -> dict[str, Any]:
    """Its numbers, and the arrays and code that it captures. A captured number may be a counter
    or a clock; where it matters, the run's first numbers show it."""
    if (function.__module__ or "").partition(".")[0] in ("torch", "dstorm", "numpy", "sklearn"):
        return {}
    try:
        outer = inspect.getclosurevars(function)
    except ValueError:  # a captured name is not bound yet
        return {}
    captured = {**outer.globals, **outer.nonlocals}
    numbers = [one for one in function.__code__.co_consts if isinstance(one, float)]
    parts = {name: one for name, one in captured.items() if isinstance(one, _CAPTURED)}
    return parts | {"numbers": numbers, "defaults": function.__defaults__}


def difference(first: Description, second: Description) -> str | None:
    """The first setting in which the two differ."""
    for path, text in first.items():
        if second.get(path, text) != text:
            return f"{path}: {text} and {second[path]}"
    return None


def alike(first: list[float], second: list[float], share: float) -> bool:
    """Within `share` of the largest. Values that are not finite must be the same."""
    scale = max((abs(one) for one in first if math.isfinite(one)), default=0.0)
    return bool(np.isclose(first, second, 0, share * scale, equal_nan=True).all())


def require_same(description: Description, world: World) -> None:
    """A collective."""
    every = world.all_gather(description)
    for rank, other in enumerate(every):
        if found := difference(every[0], other):
            raise ranks_differ(rank, found)


def ranks_differ(rank: int, what: str) -> DstormError:
    return DstormError(
        f"ranks 0 and {rank} were given different things ({what}): give every rank the same"
        " arguments but for `data`, and seed whatever is drawn at random"
    )


def share_tensors(module: nn.Module, world: World) -> None:
    """Give every rank the tensors of rank 0: an unseeded script gives each rank other weights."""
    tensors = tensors_of(module)
    about = {
        name: f"{list(t.shape)} {t.dtype}, trained: {t.requires_grad}"
        for name, t in tensors.items()
    }
    layers = [type(layer).__name__ for layer in module.modules()]
    names = {"the model's layers": digest(layers), "the model's tensors": digest([*about])}
    require_same(names | {f"model.{name}": text for name, text in about.items()}, world)
    first = world.broadcast(
        {name: tensor.detach().cpu().clone() for name, tensor in tensors.items()}
    )
    with torch.no_grad():
        for name, tensor in tensors.items():
            tensor.copy_(first[name])
