"""Which agent a node becomes, and how two lists of names are matched."""

import re
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real

import numpy as np

from dstorm.base.errors import DstormError

NAMES_LISTED = 12
_WHOLE_NUMBER = re.compile(r"\s*([-+]?\d{1,100})(\.0*)?\s*")


def as_nodes(labels: Iterable[Hashable]) -> list[Hashable]:
    """The labels, with "3" and 3.0 as the number 3, unless that would make two of them one."""
    given = list(labels)
    nodes = [_as_number(label) for label in given]
    return nodes if len(set(nodes)) == len(given) else given


def in_agent_order(nodes: Iterable[Hashable]) -> list[Hashable]:
    """The distinct nodes: ascending if all are numbers, and otherwise as they first appear."""
    distinct = list(dict.fromkeys(nodes))
    numbers = [node for node in distinct if isinstance(node, int)]
    return [*sorted(numbers)] if len(numbers) == len(distinct) else distinct


def order_note(names: Sequence[str]) -> str:
    """What tells the user which node each agent is."""
    if len(names) > NAMES_LISTED:
        shown = [*names[: NAMES_LISTED - 2], "…", names[-1]]
    else:
        shown = list(names)
    return f"agents 0 to {len(names) - 1} are the nodes {', '.join(shown)}"


def places(wanted: Sequence[object], among: Sequence[object]) -> list[int | None]:
    """Where each wanted name is among the others, or None.

    Letter case, spacing and the spelling of a number count only where they tell two names apart.
    """
    exact = {str(name): place for place, name in enumerate(among)}
    loose = {_loosely(name): place for place, name in enumerate(among)}
    found = [exact.get(str(name)) for name in wanted]
    taken = set(found)
    for at, name in enumerate(wanted):
        place = loose.get(_loosely(name))
        if found[at] is None and place not in taken:
            found[at] = place
            taken.add(place)
    return found


def with_columns_as_rows(
    matrix: np.ndarray, rows: Sequence[object], columns: Sequence[object], origin: object
) -> np.ndarray:
    """A labelled matrix, with each column in the place of the row of its name."""
    order = places(rows, columns)
    if all(place is None for place in order):  # as in R's V1, V2, … above rows 1, 2, …
        return matrix
    if None in order:
        odd = rows[order.index(None)]
        raise DstormError(f"{origin} has a row '{odd}' but no column of its own by that name")
    return matrix[:, np.array(order)]


def _as_number(label: Hashable) -> Hashable:
    if isinstance(label, str) and (whole := _WHOLE_NUMBER.fullmatch(label)):
        return int(whole[1])
    if isinstance(label, Real) and float(label).is_integer():
        return int(label)
    return label


def _loosely(name: object) -> Hashable:
    return _as_number(" ".join(str(name).casefold().split()))
