"""Errors that the user can mend. The command line shows them without a traceback."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import Any

_MOST_CHOICES = 20


class DstormError(Exception):
    """Bad input or a missing resource. The message names the cause and, if known, the remedy.

    Example:
        >>> try:
        ...     dstorm.load_results("no-such-folder")
        ... except dstorm.DstormError as error:
        ...     print(error)
        no-such-folder is not a results folder: it has no study.json. Give the folder of ...
    """


class Interrupted(DstormError):
    """Every rank of a run stopped on request, after saving a checkpoint."""


class BusyError(DstormError):
    """Another process holds a lock."""


class SettingsError(DstormError):
    """Every fault found in some settings, each as (key path, message)."""

    def __init__(self, faults: Iterable[tuple[str, str]], heading: str = "") -> None:
        self.faults = list(dict.fromkeys(faults))  # each fault once, in the order given
        lines = [f"{path}: {message}" if path else message for path, message in self.faults]
        super().__init__("\n  ".join([heading, *lines] if heading else lines))

    def under(self, prefix: str) -> "SettingsError":
        """The same faults, with their paths continued from the key `prefix`."""
        return SettingsError(
            (".".join(filter(None, [prefix, path])), message) for path, message in self.faults
        )


class Faults:
    """Collects faults, so that the user hears of all of them at once."""

    def __init__(self) -> None:
        self.found: list[tuple[str, str]] = []

    def add(self, path: str, message: str) -> None:
        """Note a fault at a key path such as `graph.agents`."""
        self.found.append((path, message))

    def extend(self, prefix: str, faults: Iterable[tuple[str, str]]) -> None:
        """Note faults whose paths continue from the key `prefix`."""
        self.found += SettingsError(faults).under(prefix).faults

    def attempt(self, path: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's result, or None once its error is noted under `path`."""
        try:
            return function(*arguments)
        except SettingsError as error:
            self.extend(path, error.faults)
        except DstormError as error:
            self.add(path, str(error))
        return None

    def raise_any(self, heading: str = "") -> None:
        """Raise one SettingsError with all the faults, if there are any."""
        if self.found:
            raise SettingsError(self.found, heading)


def suggest(word: object, choices: Iterable[str]) -> str:
    """A hint for an unknown `word`: the nearest of `choices`, or else the first few of them.

    >>> suggest("rign", ["ring", "star"])
    "did you mean 'ring'?"
    """
    by_case = {choice.casefold(): choice for choice in choices}
    if nearest := get_close_matches(str(word).casefold(), by_case, n=1):
        return f"did you mean '{by_case[nearest[0]]}'?"
    names = list(by_case.values())
    if len(names) > _MOST_CHOICES:
        names = [*names[:_MOST_CHOICES], "…"]
    return "choose from " + ", ".join(names)
