"""A dict of inputs, as a tokenizer gives, stored as one array with its entries side by side."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dstorm.base.errors import DstormError

MAX_INTEGER = 2**24
"""float32, in which the array may be stored, holds whole numbers exactly up to this size."""
_KINDS = {"f": "real", "i": "integer", "u": "integer", "b": "bool"}


class NamedInput(NamedTuple):
    """One entry of the dict."""

    name: str
    shape: list[int]
    """Of one sample."""
    kind: str
    """`real`, `integer` or `bool`."""


def describe(source: str, pieces: list[Any]) -> list[NamedInput]:
    """The entries that all these inputs have; none unless they are dicts."""
    if not any(isinstance(piece, Mapping) for piece in pieces):
        return []
    forms = [_entries(source, piece) for piece in pieces]
    for form in forms:
        if sorted(form) != sorted(forms[0]):
            first, other = ({one.name: one[1:] for one in found} for found in (forms[0], form))
            raise DstormError(
                f"{source} gives the inputs {first} and also {other}: give every agent and the test"
                " set the same entries, and pad all sequences to one length"
            )
    return forms[0]


def side_by_side(inputs: Mapping[str, np.ndarray], named: list[NamedInput]) -> np.ndarray:
    """[rows, values]: float64 if an entry is, and otherwise float32."""
    arrays = [inputs[one.name] for one in named]
    dtype = np.float64 if any(array.dtype == np.float64 for array in arrays) else np.float32
    return np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1, dtype=dtype)


def _entries(source: str, inputs: Any) -> list[NamedInput]:
    if not isinstance(inputs, Mapping) or not inputs:
        raise DstormError(
            f"{source} must give a dict with entries as every part's inputs, or never"
        )
    entries = []
    for name, array in inputs.items():
        about = f"{source}: the input {name!r}"
        if not (isinstance(name, str) and array.dtype.kind in _KINDS and array.ndim and array.size):
            raise DstormError(f"{about} must be named by a string, and be an array of numbers")
        if len(array) != len(next(iter(inputs.values()))):
            raise DstormError(f"{about} has {len(array):,} rows, unlike the first input")
        kind = _KINDS[array.dtype.kind]
        if kind == "integer" and max(int(array.max()), -int(array.min())) > MAX_INTEGER:
            raise DstormError(f"{about} has whole numbers beyond {MAX_INTEGER:,}: renumber them")
        entries.append(NamedInput(name, list(array.shape[1:]), kind))
    return entries
