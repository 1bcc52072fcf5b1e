"""Telling the user what was assumed, filled in or left out while their data was read."""

from collections.abc import Callable, Iterable

Note = Callable[[str], object]
"""Takes one such message."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, with commas between them, and how many more there are."""
    texts = list(map(str, items))
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
