"""The order in which names are numbered: a data set's classes and sites, and a graph's nodes."""

import re
from collections.abc import Iterable
from decimal import Decimal

_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d{1,3})?")
_DIGITS = re.compile(r"\d+")


def natural_key(name: str) -> tuple[int, Decimal | str, str]:
    """A sort key that puts numbers first, by value, and then texts, with site2 before site10.

    Stored class numbers follow from this order, so it must not change.
    """
    if _NUMBER.fullmatch(name):
        return 0, Decimal(name), name
    padded = _DIGITS.sub(lambda digits: digits[0].zfill(20), name)
    return 1, padded, name


def ascending(names: Iterable[str]) -> list[str]:
    """The names in natural order.

    >>> ascending(["site10", "site2", "10", "9"])
    ['9', '10', 'site2', 'site10']
    """
    return sorted(names, key=natural_key)
