"""DataFrames from different places, which may have the same columns in another order."""

from collections.abc import Mapping
from typing import Any

from dstorm.base.errors import DstormError

Columns = dict[tuple[Any, ...], list[Any]]
"""For each place in a sample, the columns of the first frame that was seen there."""


def in_known_order(given: Any, known: Columns, place: tuple[Any, ...] = ()) -> Any:
    """With each frame's columns ordered like the first's. Wholly other names go by position."""
    if isinstance(given, Mapping):
        return {key: in_known_order(part, known, (*place, key)) for key, part in given.items()}
    if type(given) is tuple or (type(given) is list and len(given) <= 2):
        return type(given)(in_known_order(one, known, (*place, at)) for at, one in enumerate(given))
    if not hasattr(given, "columns"):
        return given
    names = list(given.columns)
    first = known.setdefault(place or (0,), names)
    if names == first or set(names).isdisjoint(first):
        return given
    if odd := set(names) ^ set(first):
        raise DstormError(
            f"only some of the DataFrames have the column {min(map(repr, odd))}: give all agents"
            " and the test set the same columns"
        )
    return given[first]
