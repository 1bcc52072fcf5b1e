"""Telling whether two ranks, or a run and its checkpoint, have the same problem."""

import functools
import hashlib
import inspect
import math
from collections.abc import Iterator, Mapping
from types import FunctionType
from typing import Any

import numpy as np
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.io.files import digest
from dstorm.base.settings import Settings
from dstorm.network.transport.world import World
from dstorm.problem.module_state import assign, tensors_of
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sparse import SparseRows
from dstorm.training.formats.tensor_file import checksum

Description = dict[str, str]
"""By path, a short text for each setting. A path that only one side has is not compared, since
another version of PyTorch may give its layers more attributes."""
_CAPTURED_TYPES = (Tensor, np.ndarray, nn.Module, functools.partial, FunctionType)
_LIBRARIES = ("torch", "dstorm", "numpy", "sklearn")
_HASH_LENGTH = 12
_LONG_SEQUENCE = 8
"""From this length on, a sequence of numbers is described by its digest."""


def describe(parts: Mapping[str, Any], module: nn.Module) -> Description:
    """The settings in these objects. The module's own tensors are compared apart from this."""
    seen = {id(tensor) for tensor in (*module.parameters(), *module.buffers())}
    return dict(entry for path, part in parts.items() for entry in _entries(path, part, seen))


def _entries(path: str, value: Any, seen: set[int]) -> Iterator[tuple[str, str]]:
    """(path, text) for the value and all that it holds. Objects in `seen`, by id, are skipped."""
    if value is None or isinstance(value, bool | int | float | str | np.number):
        yield path, f"{value!r:.80}"
    elif isinstance(value, tuple | list) and all(isinstance(item, int | float) for item in value):
        yield path, str(value) if len(value) < _LONG_SEQUENCE else digest(value)
    elif id(value) in seen:
        return
    elif isinstance(value, Tensor):
        if value.is_leaf:
            yield path, checksum({"": value})[:_HASH_LENGTH]
    elif isinstance(value, np.ndarray):
        content = repr(value.tolist()).encode() if value.dtype == object else value.tobytes()
        yield path, hashlib.sha256(content).hexdigest()[:_HASH_LENGTH]
    else:
        seen.add(id(value))
        named = value if inspect.isroutine(value) else type(value)
        yield path, f"{len(value)} parts" if isinstance(value, tuple) else named.__name__
        for name, child in _children(value).items():
            yield from _entries(f"{path}.{name}", child, seen)


def _children(value: Any) -> Mapping[Any, Any]:
    """What an object holds that may change a run, by name."""
    if isinstance(value, Settings):
        function = getattr(type(value), "function", None)
        return dict(value) | ({"function": function} if function else {})
    if isinstance(value, Mapping):
        return value
    if isinstance(value, tuple | list):
        return dict(enumerate(value))
    if isinstance(value, Pixels):
        return vars(value)
    if isinstance(value, SparseRows):
        return {"starts": value.starts, "columns": value.columns.long(), "values": value.values}
    if isinstance(value, functools.partial):
        return {"function": value.func, **dict(enumerate(value.args)), **value.keywords}
    if inspect.isfunction(value):
        return _children_of_function(value)
    if isinstance(value, nn.Module):
        tensors = dict(value._parameters.items()) | dict(value._buffers.items())
        return _public_attributes(value) | tensors | dict(value.named_children())
    if callable(value) and not inspect.isclass(value):
        return _public_attributes(value)
    return {}


def _public_attributes(value: object) -> dict[str, Any]:
    attributes = getattr(value, "__dict__", {})
    return {name: attribute for name, attribute in attributes.items() if not name.startswith("_")}


def _children_of_function(function: Any) -> dict[str, Any]:
    """A user's function's float constants and defaults, and the arrays and code that it captures.

    A captured number is left out, since it may be a counter or a clock. Where it matters, the
    trial gradient or the first record shows it.
    """
    if (function.__module__ or "").partition(".")[0] in _LIBRARIES:
        return {}
    try:
        closure = inspect.getclosurevars(function)
    except ValueError:  # a captured name is not bound yet
        return {}
    captured = {**closure.globals, **closure.nonlocals}
    kept = {name: value for name, value in captured.items() if isinstance(value, _CAPTURED_TYPES)}
    numbers = [constant for constant in function.__code__.co_consts if isinstance(constant, float)]
    return kept | {"numbers": numbers, "defaults": function.__defaults__}


def difference(first: Description, second: Description) -> str | None:
    """The first setting in which the two differ."""
    for path, text in first.items():
        if second.get(path, text) != text:
            return f"{path}: {text} and {second[path]}"
    return None


def nearly_equal(first: list[float], second: list[float], share: float) -> bool:
    """Whether they agree to this share of the largest finite value. Others must be the same."""
    scale = max((abs(value) for value in first if math.isfinite(value)), default=0.0)
    return bool(np.isclose(first, second, rtol=0, atol=share * scale, equal_nan=True).all())


def require_same(description: Description, world: World) -> None:
    """Refuse a rank whose description differs from rank 0's. Every rank must call this."""
    by_rank = world.all_gather(description)
    for rank, other in enumerate(by_rank):
        if found := difference(by_rank[0], other):
            raise ranks_differ(rank, found)


def ranks_differ(rank: int, what: str) -> DstormError:
    return DstormError(
        f"ranks 0 and {rank} were given different things ({what}): give every rank the same"
        " arguments but for `data`, and seed whatever is drawn at random"
    )


def share_tensors(module: nn.Module, world: World) -> None:
    """Give every rank the tensors of rank 0. Every rank must call this.

    An unseeded script would otherwise give each rank other weights.
    """
    tensors = tensors_of(module)
    layers = [type(layer).__name__ for layer in module.modules()]
    structure = {"the model's layers": digest(layers), "the model's tensors": digest([*tensors])}
    for name, tensor in tensors.items():
        form = f"{list(tensor.shape)} {tensor.dtype}, trained: {tensor.requires_grad}"
        structure[f"model.{name}"] = form
    require_same(structure, world)
    for tensor in tensors.values():  # one at a time, so that the model is never held twice
        of_rank_zero = world.broadcast(tensor.detach().cpu().clone())
        if isinstance(tensor, nn.Parameter) and not tensor.requires_grad:
            assign(tensor, of_rank_zero)  # a large frozen base is the user's own memory
        else:
            tensor.detach().copy_(of_rank_zero)
