"""A method's entry in a study, in which any parameter may be `{grid: [...]}`, at any depth."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import SerializeAsAny

from dstorm.analysis.stored_settings import read_setting, tuned_value
from dstorm.base.errors import DstormError, Faults, SettingsError
from dstorm.base.settings import Settings
from dstorm.methods import METHODS, Method
from dstorm.study.axes import (
    MAX_VALUES,
    RANGE,
    is_range,
    log_range,
    takes_whole_numbers,
    with_value,
)

KeyPath = tuple[str, ...]


class Grid(Settings):
    """Every combination of the tuned parameters: one candidate, if nothing is tuned."""

    tuned: list[str]
    """Key paths, such as step or compression.share."""
    candidates: list[SerializeAsAny[Method]]

    def axes(self) -> dict[str, list[Any]]:
        """The values of each tuned parameter."""
        dumps = [self.written(candidate) for candidate in self.candidates]
        return {name: _distinct([tuned_value(dump, name) for dump in dumps]) for name in self.tuned}

    def written(self, candidate: Method) -> dict[str, Any]:
        """A candidate's settings. A tuned one is included even where `added` would leave it out."""
        dump = candidate.model_dump(mode="json")
        keys = [name.partition(".")[0] for name in self.tuned]
        return dump | {key: getattr(candidate, key) for key in keys if key not in dump}

    def resolved(self) -> dict[str, Any]:
        """The method's entry with its defaults filled in, and each range written out."""
        entry = self.candidates[0].model_dump(mode="json")
        for name, values in self.axes().items():
            entry = with_value(entry, name.split("."), {"grid": values})
        return entry


def build_grid(given: Any, folder: Path) -> Grid:
    """The candidates of a method's entry. The user's own files lie in `folder`."""
    parameters = given if isinstance(given, dict) else {}
    axes = _axes(parameters, folder)
    size = math.prod(map(len, axes.values()))
    if size > MAX_VALUES:
        raise DstormError(f"the grid has {size:,} candidates, and the limit is {MAX_VALUES:,}")
    faults = Faults()
    candidates = []
    for values in itertools.product(*axes.values()):
        entry = given
        for path, value in zip(axes, values, strict=True):
            entry = with_value(entry, path, value)
        candidates.append(faults.attempt("", METHODS.build, entry, folder))
    if faults.found:
        raise SettingsError(_with_hint(name, text, parameters) for name, text in faults.found)
    return Grid(tuned=[".".join(path) for path in axes], candidates=_distinct(candidates))


def _axes(parameters: dict[str, Any], folder: Path) -> dict[KeyPath, list[Any]]:
    """The values of each parameter that is written as a grid."""
    faults = Faults()
    axes = {}
    for path, written in _grids_in(parameters, ()):
        name = ".".join(path)
        grid = written["grid"] if len(written) == 1 else None
        if name == "kind":
            faults.add(name, "cannot be tuned: give each kind an entry of its own")
        elif isinstance(grid, dict):
            whole = takes_whole_numbers([], {"method": parameters}, ["method", *path], folder)
            axes[path] = faults.attempt(f"{name}.grid", log_range, grid, whole)
        elif not (isinstance(grid, list) and grid):
            faults.add(name, f"a grid is written {{grid: [value, value, …]}}, or {{grid: {RANGE}}}")
        elif any(_grids_in(grid, path)):
            faults.add(name, "has a grid within a grid: list each value, or give each an entry")
        else:
            axes[path] = grid
    faults.raise_any()
    return axes


def _grids_in(section: Any, path: KeyPath) -> Iterator[tuple[KeyPath, dict[str, Any]]]:
    """Each `{grid: …}` below `section`, which lies at `path`, with its own path."""
    if not isinstance(section, dict | list):
        return
    for key, entry in section.items() if isinstance(section, dict) else enumerate(section):
        has_grid = isinstance(entry, dict) and "grid" in entry
        # Further down, `grid` may be one parameter among others of a user's class.
        if has_grid and (not path or len(entry) == 1):
            yield (*path, str(key)), entry
        else:
            yield from _grids_in(entry, (*path, str(key)))


def _with_hint(name: str, message: str, parameters: dict[str, Any]) -> tuple[str, str]:
    """A list or a range in the place of one value was probably meant as a grid."""
    given = read_setting(parameters, name)
    if isinstance(given, list) or is_range(given):
        return name, f"{message}; to tune it, write {{grid: {given}}}"
    return name, message


def _distinct(values: list[Any]) -> list[Any]:
    return list({repr(value): value for value in values}.values())
