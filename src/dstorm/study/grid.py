"""A method's entry in a study, in which any parameter may be `{grid: [...]}`."""

import itertools
import math
from pathlib import Path
from typing import Any

from pydantic import SerializeAsAny

from dstorm.base.errors import DstormError, Faults, SettingsError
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
        """A candidate's settings. A tuned one is included even where `added` would leave it out."""
        dump = candidate.model_dump(mode="json")
        return dump | {name: getattr(candidate, name) for name in self.tuned if name not in dump}

    def resolved(self) -> dict[str, Any]:
        """The method's entry with its defaults filled in, and each range written out."""
        grids = {name: {"grid": values} for name, values in self.axes().items()}
        return self.candidates[0].model_dump(mode="json") | grids


def build_grid(given: Any, folder: Path) -> Grid:
    """The candidates of a method's entry. The user's own files lie in `folder`."""
    parameters = given if isinstance(given, dict) else {}
    axes = _axes(parameters, folder)
    size = math.prod(map(len, axes.values()))
    if size > MAX_CANDIDATES:
        message = f"the grid has {size:,} candidates, and the limit is {MAX_CANDIDATES:,}"
        raise SettingsError([("", message)])
    faults = Faults()
    candidates = []
    for values in itertools.product(*axes.values()):
        entry = given | dict(zip(axes, values, strict=True)) if axes else given
        candidates.append(faults.attempt("", METHODS.build, entry, folder))
    if faults.found:
        raise SettingsError(_with_hint(name, text, parameters) for name, text in faults.found)
    return Grid(tuned=list(axes), candidates=_distinct(candidates))


def _axes(parameters: dict[str, Any], folder: Path) -> dict[str, list[Any]]:
    """The values of each parameter that is written as a grid."""
    faults = Faults()
    axes = {}
    for name, value in parameters.items():
        if not (isinstance(value, dict) and "grid" in value):
            continue
        grid = value["grid"] if len(value) == 1 else None
        if name == "kind":
            faults.add(name, "cannot be tuned: give each kind an entry of its own")
        elif isinstance(grid, dict):
            whole = _takes_whole_numbers(parameters.get("kind"), name, folder)
            axes[name] = faults.attempt(f"{name}.grid", log_range, grid, whole)
        elif isinstance(grid, list) and grid:
            axes[name] = grid
        else:
            faults.add(
                name, f"a grid is written {{grid: [value, value, …]}}, or {{grid: {_RANGE}}}"
            )
    faults.raise_any()
    return axes


def _with_hint(name: str, message: str, parameters: dict[str, Any]) -> tuple[str, str]:
    """A list in the place of one value was probably meant as a grid."""
    if isinstance(parameters.get(name), list):
        return name, f"{message}; to tune it, write {{grid: {parameters[name]}}}"
    return name, message


def log_range(given: dict[str, Any], whole: bool) -> list[float]:
    """The values of a range, rounded to three digits, or with `whole` to whole numbers.

    They are both ends, and equal ratios from the lower end on. So a range that is widened by
    decades, or made twice as fine, keeps all its candidates.

    >>> log_range({"from": 0.1, "to": 1, "per_decade": 2}, whole=False)
    [0.1, 0.316, 1.0]
    """
    numbers = [given.get(key, 0) for key in ("from", "to", "per_decade")]
    if len(given) != 3 or not all(type(one) in (int, float) and 0 < one < 1e100 for one in numbers):
        raise DstormError(f"a range is three positive numbers, as in {_RANGE}")
    low, high = sorted([given["from"], given["to"]])
    decades = math.log10(high) - math.log10(low)
    # The last gap is merged into the one before if it is under a tenth of the others.
    gaps = math.ceil(decades * given["per_decade"] - 0.1)
    if gaps >= MAX_CANDIDATES:
        raise DstormError(f"has {gaps + 1:,} values, and the limit is {MAX_CANDIDATES:,}")
    inner = (float(f"{low * 10 ** (i / given['per_decade']):.3g}") for i in range(1, gaps))
    return _distinct([round(value) if whole else float(value) for value in (low, *inner, high)])


def _takes_whole_numbers(kind: Any, name: str, folder: Path) -> bool:
    found = Faults().attempt("", METHODS.resolve, kind, folder)  # a fault shows with the candidates
    field = found[1].model_fields.get(name) if found else None
    types = list(leaves_of(field.annotation)) if field else []
    return int in types and float not in types


def _distinct(values: list[Any]) -> list[Any]:
    return list({repr(value): value for value in values}.values())
