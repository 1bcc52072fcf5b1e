"""A method's entry in a study, in which any parameter may be `{grid: [...]}`."""

import itertools
import math
from pathlib import Path
from typing import Any

from pydantic import SerializeAsAny

from dstorm.base.errors import Faults
from dstorm.base.settings import Settings
from dstorm.methods import METHODS, Method

MAX_CANDIDATES = 1000


class Grid(Settings):
    """Every combination of the tuned parameters: one candidate, if nothing is tuned."""

    tuned: list[str]
    candidates: list[SerializeAsAny[Method]]

    def axes(self) -> dict[str, list[Any]]:
        """The values of each tuned parameter."""
        dumps = [self.written(candidate) for candidate in self.candidates]
        return {name: _distinct([dump[name] for dump in dumps]) for name in self.tuned}

    def written(self, candidate: Method) -> dict[str, Any]:
        """Its settings. Those that are tuned are all there, even a newer one at its default."""
        dump = candidate.model_dump(mode="json")
        return dump | {name: getattr(candidate, name) for name in self.tuned if name not in dump}

    def resolved(self) -> dict[str, Any]:
        grids = {name: {"grid": values} for name, values in self.axes().items()}
        return self.candidates[0].model_dump(mode="json") | grids


def build_grid(given: Any, folder: Path) -> Grid:
    entries = given.items() if isinstance(given, dict) else []
    grids = {name: value for name, value in entries if isinstance(value, dict) and "grid" in value}
    faults = Faults()
    for name, value in grids.items():
        if name == "kind":
            faults.add(name, "cannot be tuned: give each kind an entry of its own")
        elif set(value) != {"grid"} or not isinstance(value["grid"], list) or not value["grid"]:
            faults.add(name, "a grid is written {grid: [value, value, …]}")
    faults.raise_any()
    if (size := math.prod(len(value["grid"]) for value in grids.values())) > MAX_CANDIDATES:
        faults.add("", f"the grid has {size:,} candidates, and the limit is {MAX_CANDIDATES:,}")
        faults.raise_any()
    candidates = []
    for values in itertools.product(*(value["grid"] for value in grids.values())):
        entry = given | dict(zip(grids, values, strict=True)) if grids else given
        candidates.append(faults.attempt("", METHODS.build, entry, folder))
    lists = {name: value for name, value in entries if isinstance(value, list)}
    faults.found = [
        (name, f"{text}; to tune it, write {{grid: {lists[name]}}}" if name in lists else text)
        for name, text in faults.found
    ]
    faults.raise_any()
    return Grid(tuned=list(grids), candidates=_distinct(candidates))


def _distinct(values: list[Any]) -> list[Any]:
    return list({repr(value): value for value in values}.values())
