"""Errors that the user can mend. The command line shows them without a traceback."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import Any


class DstormError(Exception):
    """Bad input or a missing resource. The message names the cause and, if known, the remedy."""


class Interrupted(DstormError):
    """Every rank of a run stopped on request, after saving a checkpoint."""


class BusyError(DstormError):
    """Another process holds a lock."""


class SettingsError(DstormError):
    """Every fault found in some settings, each as (key path, message)."""

    def __init__(self, faults: Iterable[tuple[str, str]], heading: str = "") -> None:
        self.faults = list(dict.fromkeys(faults))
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
        self.found.append((path, message))

    def extend(self, prefix: str, faults: Iterable[tuple[str, str]]) -> None:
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
        if self.found:
            raise SettingsError(self.found, heading)


def suggest(word: object, choices: Iterable[str]) -> str:
    """The nearest of `choices` as a question, or else the first few of them."""
    by_case = {choice.casefold(): choice for choice in choices}
    if nearest := get_close_matches(str(word).casefold(), by_case, n=1):
        return f"did you mean '{by_case[nearest[0]]}'?"
    names = list(by_case.values())
    return "choose from " + ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
