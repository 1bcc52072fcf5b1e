"""What a grid and `vary` share: the values of a range, and putting a value at a key path."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dstorm.base.errors import DstormError, Faults
from dstorm.base.settings import Family, Settings, is_none, leaves_of
from dstorm.data.partitions import PARTITIONS
from dstorm.graphs.kinds import GRAPHS
from dstorm.methods import METHODS
from dstorm.methods.optimizers import OPTIMIZERS
from dstorm.network.activity import ACTIVITIES
from dstorm.network.compression import COMPRESSIONS
from dstorm.network.robust.aggregation import AGGREGATIONS
from dstorm.network.robust.attacks import ATTACKS
from dstorm.problem.losses import LOSSES
from dstorm.problem.models import MODELS
from dstorm.problem.penalties import PENALTIES
from dstorm.problem.regularizers import REGULARIZERS

MAX_VALUES = 1000
RANGE = "{from: 0.01, to: 10, per_decade: 4}"
UNSET = object()
"""As a value for `with_value`, it takes the key out."""

FAMILY_BY_KEY: dict[str, Family[Any]] = {
    "method": METHODS,
    "partition": PARTITIONS,
    "graph": GRAPHS,
    "model": MODELS,
    "regularizer": REGULARIZERS,
    "loss": LOSSES,
    "penalty": PENALTIES,
    "compression": COMPRESSIONS,
    "optimizer": OPTIMIZERS,
    "activity": ACTIVITIES,
    "attack": ATTACKS,
    "aggregation": AGGREGATIONS,
}


def is_range(given: Any) -> bool:
    """Whether this is meant as a range, even if it is not a valid one."""
    return isinstance(given, dict) and ("per_decade" in given or {"from", "to"} <= given.keys())


def log_range(given: dict[str, Any], whole: bool) -> list[float]:
    """The values of a range, rounded to three digits, or with `whole` to whole numbers.

    They are both ends, and equal ratios from the lower end on. So a range that is widened by
    decades, or made twice as fine, keeps all its candidates.

    >>> log_range({"from": 0.1, "to": 1, "per_decade": 2}, whole=False)
    [0.1, 0.316, 1.0]
    """
    numbers = [given.get(key, 0) for key in ("from", "to", "per_decade")]
    if len(given) != 3 or not all(type(one) in (int, float) and 0 < one < 1e100 for one in numbers):
        raise DstormError(f"a range is three positive numbers, as in {RANGE}")
    low, high = sorted([given["from"], given["to"]])
    decades = math.log10(high) - math.log10(low)
    # The last gap is merged into the one before if it is under a tenth of the others.
    gaps = math.ceil(decades * given["per_decade"] - 0.1)
    if gaps >= MAX_VALUES:
        raise DstormError(f"has {gaps + 1:,} values, and the limit is {MAX_VALUES:,}")
    inner = (float(f"{low * 10 ** (i / given['per_decade']):.3g}") for i in range(1, gaps))
    values = (round(value) if whole else float(value) for value in (low, *inner, high))
    return list(dict.fromkeys(values))


def takes_whole_numbers(types: list[Any], section: Any, path: Sequence[str], folder: Path) -> bool:
    """Whether the key at `path` is a count. `section` is as written, and has one of `types`."""
    if not path:
        return int in types and float not in types
    key, *rest = path
    if key.isdecimal():  # the types of a list include those of its entries
        return takes_whole_numbers(types, None, rest, folder)
    entry = section.get(key) if isinstance(section, dict) else None
    if rest and key in FAMILY_BY_KEY:
        classes = _classes(FAMILY_BY_KEY[key], entry, rest[0], folder)
        return takes_whole_numbers(classes, entry, rest, folder)
    owners = [one for one in types if isinstance(one, type) and issubclass(one, Settings)]
    fields = [owner.model_fields[key] for owner in owners if key in owner.model_fields]
    leaves = [leaf for field in fields for leaf in leaves_of(field.annotation)]
    return takes_whole_numbers(leaves, entry, rest, folder)


def _classes(family: Family[Any], entry: Any, key: str, folder: Path) -> list[Any]:
    """The entry's class if that has `key`. Otherwise all kinds, since the kind may vary too."""
    kind = entry.get("kind") if isinstance(entry, dict) else entry
    found = Faults().attempt("", family.resolve, kind, folder)  # a fault shows when it is built
    return [found[1]] if found and key in found[1].model_fields else list(family.kinds.values())


def with_value(section: Any, path: Sequence[str], value: Any) -> Any:
    """`section` with `value` at `path`. It is a copy, since YAML's aliases share their mappings.

    >>> with_value({"model": "cnn"}, ["model", "hidden"], 8)
    {'model': {'kind': 'cnn', 'hidden': 8}}
    >>> with_value({"channels": [4, 4]}, ["channels", "1"], 8)
    {'channels': [4, 8]}
    """
    if not path:
        return value
    key, *rest = path
    changed: Any
    place: Any = key
    if isinstance(section, list) and key.isdecimal() and int(key) < len(section):
        changed = list(section)
        place = int(key)
        entry = changed[place]
    else:
        changed = _as_mapping(section)
        entry = changed.get(key)
    changed[place] = with_value(entry, rest, value)
    if changed[place] is UNSET:
        del changed[place]
    return changed


def _as_mapping(section: Any) -> dict[str, Any]:
    """A new mapping with the keys of a section, which may be left out or be a bare kind."""
    if is_none(section) or not section:
        return {}
    if isinstance(section, str):
        return {"kind": section}
    if not isinstance(section, dict):
        raise DstormError(f"leads into {section!r:.40}, which has no keys")
    return dict(section)
