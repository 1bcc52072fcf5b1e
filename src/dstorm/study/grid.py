"""A method's entry in a study, in which any parameter may be `{grid: [...]}`."""

import itertools
import math
from pathlib import Path
from typing import Any

from pydantic import SerializeAsAny

from dstorm.base.errors import DstormError, Faults
from dstorm.base.settings import Settings, leaves_of
from dstorm.methods import METHODS, Method

MAX_CANDIDATES = 1000
_RANGE = "{from: 0.01, to: 10, per_decade: 4}"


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
        elif set(value) == {"grid"} and isinstance(value["grid"], dict):
            whole = _takes_whole_numbers(given.get("kind"), name, folder)
            grids[name] = {"grid": faults.attempt(f"{name}.grid", log_range, value["grid"], whole)}
        elif set(value) != {"grid"} or not isinstance(value["grid"], list) or not value["grid"]:
            faults.add(
                name, f"a grid is written {{grid: [value, value, …]}}, or {{grid: {_RANGE}}}"
            )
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


def log_range(given: dict[str, Any], whole: bool) -> list[float]:
    """Both ends, and equal ratios from the lower one on, to three digits. So a range that is
    widened by decades, or made twice as fine, keeps all its candidates."""
    numbers = [given.get(key, 0) for key in ("from", "to", "per_decade")]
    if len(given) != 3 or not all(type(one) in (int, float) and 0 < one < 1e100 for one in numbers):
        raise DstormError(f"a range is three positive numbers, as in {_RANGE}")
    low, high = sorted([given["from"], given["to"]])
    gaps = math.ceil((math.log10(high) - math.log10(low)) * given["per_decade"] - 0.1)
    if gaps >= MAX_CANDIDATES:
        raise DstormError(f"has {gaps + 1:,} values, and the limit is {MAX_CANDIDATES:,}")
    inner = (float(f"{low * 10 ** (i / given['per_decade']):.3g}") for i in range(1, gaps))
    return _distinct([round(one) if whole else float(one) for one in (low, *inner, high)])


def _takes_whole_numbers(kind: Any, name: str, folder: Path) -> bool:
    found = Faults().attempt("", METHODS.resolve, kind, folder)  # a fault shows with the candidates
    field = found[1].model_fields.get(name) if found else None
    types = list(leaves_of(field.annotation)) if field else []
    return int in types and float not in types


def _distinct(values: list[Any]) -> list[Any]:
    return list({repr(value): value for value in values}.values())
