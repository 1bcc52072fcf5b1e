"""Matching columns by name across DataFrames that may have them in different orders."""

from collections.abc import Mapping
from typing import Any

from dstorm.base.errors import DstormError

Columns = dict[tuple[Any, ...], list[Any]]
"""The columns of the first DataFrame seen at each position in a nested (inputs, targets)."""


def in_known_order(given: Any, known: Columns, place: tuple[Any, ...] = ()) -> Any:
    """`given`, with each DataFrame's columns in the order of the first one seen at its position.

    `known` is filled on the way. A DataFrame that shares no name with the first is left as it is.
    """
    if isinstance(given, Mapping) and hasattr(given, "tocsr"):
        return given.tocsr()  # SciPy's DOK matrix is a dict, but must not be taken for one
    if isinstance(given, Mapping):
        return {key: in_known_order(part, known, (*place, key)) for key, part in given.items()}
    if type(given) is tuple or (type(given) is list and len(given) <= 2):
        parts = (in_known_order(part, known, (*place, index)) for index, part in enumerate(given))
        return type(given)(parts)
    if not hasattr(given, "columns"):
        return given
    names = list(given.columns)
    first = known.setdefault(place or (0,), names)  # a lone DataFrame holds the inputs
    if names == first or set(names).isdisjoint(first):
        return given
    if unshared := set(names) ^ set(first):
        raise DstormError(
            f"only some of the DataFrames have the column {min(map(repr, unshared))}: give all"
            " agents and the test set the same columns"
        )
    return given[first]
