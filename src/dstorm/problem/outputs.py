"""What a module returns: a tensor, a tree of tensors, or an object with `logits`.

The models of `transformers` return such an object, and often a cache in it that is no tensor.
"""

import copy
from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any

from dstorm.base.deferred import Tensor, torch


def logits_of(outputs: Any) -> Any:
    """The tensor that the outputs hold as `logits`. Outputs without one are left as they are."""
    if torch.is_tensor(outputs):
        return outputs
    logits = _fields(outputs).get("logits")
    return logits if torch.is_tensor(logits) else outputs


def with_logits(outputs: Any, logits: Tensor) -> Any:
    """The reverse of `logits_of`: a copy of the outputs that holds these instead."""
    return logits if torch.is_tensor(outputs) else _replaced(outputs, {"logits": logits})


def map_outputs(function: Callable[..., Any], outputs: Any, *others: Any) -> Any:
    """`function` of each tensor, and of what lies at the same place in the `others`.

    The result has the type of `outputs`. What is no tensor and holds none, such as a cache, is
    kept; but with `others` it becomes None, since it cannot be combined with theirs.
    """
    if torch.is_tensor(outputs):
        return function(outputs, *others)
    if isinstance(outputs, tuple | list):
        parts = [map_outputs(function, *group) for group in zip(outputs, *others, strict=True)]
        return outputs._make(parts) if hasattr(outputs, "_make") else type(outputs)(parts)
    if fields := _fields(outputs):
        changes = {
            name: map_outputs(function, part, *(_fields(other)[name] for other in others))
            for name, part in fields.items()
        }
        return _replaced(outputs, changes)
    return None if others else outputs


def tensors_in(outputs: Any) -> list[Tensor]:
    if torch.is_tensor(outputs):
        return [outputs]
    parts = outputs if isinstance(outputs, tuple | list) else _fields(outputs).values()
    return [tensor for part in parts for tensor in tensors_in(part)]


def joined_outputs(parts: list[Any]) -> Any:
    """The outputs of several chunks, end to end."""
    return map_outputs(lambda *tensors: torch.cat(tensors), *parts) if parts[1:] else parts[0]


def in_float32(outputs: Any) -> Any:
    """The outputs with half precision turned into float32."""
    half = torch.float16, torch.bfloat16
    return map_outputs(lambda tensor: tensor.float() if tensor.dtype in half else tensor, outputs)


def _fields(outputs: Any) -> Mapping[str, Any]:
    """The named parts of a dict, a named tuple or a record; none for any other object."""
    if isinstance(outputs, Mapping):
        return outputs
    if hasattr(outputs, "_asdict"):
        return outputs._asdict()
    attributes = getattr(outputs, "__dict__", {})
    is_record = is_dataclass(outputs) or isinstance(outputs, SimpleNamespace)
    return attributes if is_record or "logits" in attributes else {}


def _replaced(outputs: Any, changes: dict[str, Any]) -> Any:
    """A shallow copy with these parts replaced."""
    if hasattr(outputs, "_replace"):
        return outputs._replace(**changes)
    if isinstance(outputs, Mapping) and not isinstance(outputs, MutableMapping):
        return {**outputs, **changes}
    result = copy.copy(outputs)
    # A dict may repeat its items as attributes, and both must change.
    attributes = getattr(result, "__dict__", {})
    for name, part in changes.items():
        if isinstance(result, MutableMapping):
            result[name] = part
        if name in attributes:
            attributes[name] = part
    return result
