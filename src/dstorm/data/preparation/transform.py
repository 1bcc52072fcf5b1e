"""Applying a fitted preparation: to training rows, to test rows, and later to new rows.

A preparation is a JSON document that is saved with each model. `prepare` fits it.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from dstorm.base.errors import DstormError, suggest
from dstorm.base.io.files import check_format
from dstorm.base.io.text import warn
from dstorm.data.columns import Cells, listing
from dstorm.data.data_settings import DataSettings
from dstorm.data.formats import read_table
from dstorm.data.preparation import sparse_and_images
from dstorm.data.preparation.features import OR_DECLARE
from dstorm.data.raw_table import Table, check_size

FORMAT = 2
"""Adds `whole` and `literal`. A preparation that has neither is still written as format 1."""
_CHUNK_VALUES, _CHUNK_ROWS = 2**20, 2**11


def read_new_rows(preparation: dict[str, Any], path: Path) -> Any:
    """Inputs for every row of a file, stored as the training inputs are. Notes are logged."""
    check_format(preparation.get("format"), FORMAT, Path("the model's preparation"))
    settings = DataSettings.parse({"train": path.name, **preparation["reading"]})
    table = read_table(path, settings, warn, like=preparation)
    cells = align(preparation, Cells(table, settings, warn), [])
    return encode(preparation, cells, np.arange(len(table)))


def decode(
    preparation: dict[str, Any], outputs: np.ndarray, class_axis: int = 1
) -> list[list[str]]:
    """For each row of outputs, its labels as the training file spelled them, or its numbers.

    `class_axis` is where the outputs have a score for each class; at 0, a score's sign decides.
    """
    if classes := preparation["classes"]:
        places = outputs.argmax(axis=class_axis) if class_axis else (outputs > 0).astype(int)
        if places.max() >= len(classes):
            raise DstormError(f"the model chose an output beyond the {len(classes)} classes")
        return [[classes[place] for place in row] for row in places.reshape(len(places), -1)]
    return [list(map(str, row)) for row in outputs.astype(np.float32).reshape(len(outputs), -1)]


def align(preparation: dict[str, Any], cells: Cells, targets: list[str]) -> Cells:
    """Another file's cells, laid out and named like the training file's."""
    if "whole" in preparation:
        table = sparse_and_images.align(preparation, cells, targets)
    else:
        table = _align_columns(preparation, cells.table.spread(), cells.note, targets)
    return replace(cells, table=replace(table, literal=preparation.get("literal", {})))


def _align_columns(
    preparation: dict[str, Any], table: Table, note: Callable[[str], object], targets: list[str]
) -> Table:
    features = [feature["name"] for feature in preparation["features"]]
    wanted = [*features, *targets]
    found = table.lookup(wanted)
    if table.sparse:
        return _align_sparse(preparation, table, note)
    if table.numbered or (preparation["numbered"] and len(found) < len(wanted)):
        found = _by_position(preparation, table)
    if absent := [name for name in wanted if name not in found]:
        hint = suggest(absent[0], [name for name in table.columns if name not in found.values()])
        raise DstormError(
            f"{table.source} lacks the column {listing(map(repr, absent))} of the training data"
            + (f"; {hint}" if hint.endswith("?") else "")
        )
    return replace(table, columns={name: table.columns[found[name]] for name in wanted})


def _by_position(preparation: dict[str, Any], table: Table) -> dict[str, str]:
    """Where one of the files has no column names, their number tells which columns are there."""
    target, everything = preparation["target"], preparation["columns"]
    named = {} if table.numbered else table.lookup([preparation["reading"]["target"] or target])
    label = next(iter(named.values()), table.target)
    given = [name for name in table.columns if name != label and name not in table.ignored]
    found = {target: label} if label in table.columns else {}
    features = [feature["name"] for feature in preparation["features"]]
    layouts = [[name for name in everything if name != target], features]
    # Columns with names are not taken for numbered ones when one of them may be the label.
    for names in layouts if label or not table.numbered else [everything, *layouts]:
        if len(names) == len(given):
            return found | dict(zip(names, given, strict=True))
    raise DstormError(
        f"{table.source} has {len(given):,} columns besides any label, but the training data has "
        f"{len(features):,} features; without names in both files, they must agree"
    )


def _align_sparse(
    preparation: dict[str, Any], table: Table, note: Callable[[str], object]
) -> Table:
    target = preparation["target"]
    features = [feature["name"] for feature in preparation["features"]]
    if preparation["sparse"]:
        numbers = dict(zip(features, features, strict=True))
    else:
        names = [name for name in preparation["columns"] if name != target]
        numbers = {name: str(n) for n, name in enumerate(names, 0 if "0" in table.columns else 1)}
    known = {*numbers.values(), *preparation["columns"], table.target}
    rows = np.arange(len(table))
    if extra := [n for n, one in table.columns.items() if n not in known and one.take(rows).any()]:
        note(f"{table.source}: ignored the features {listing(extra)}, which training never had")
    zeros = np.zeros(len(table))
    columns = {name: table.columns.get(numbers[name], zeros) for name in features}
    return replace(table, columns=columns | {target: table.columns[str(table.target)]})


def encode(
    preparation: dict[str, Any], cells: Cells, rows: np.ndarray, training: Any = None
) -> Any:
    """Model inputs for these rows of an aligned table. `training` is the cells and rows fitted."""
    if "whole" in preparation:
        return sparse_and_images.encode(preparation, cells, rows, training)
    table, scale = cells.table, preparation["scale"]
    check_size(table.source, len(rows), prod(preparation["shape"]))
    inputs = np.zeros((len(rows), prod(preparation["shape"])), preparation.get("dtype", "float32"))
    gaps = {feature["name"]: 0 for feature in preparation["features"]}

    def note_gaps(name: str, rows: np.ndarray, absent: np.ndarray) -> None:
        if absent.any():
            if cells.settings.missing == "error":
                raise DstormError(
                    f"{table.where(rows[absent.argmax()])}: '{name}' is missing; fill it in, or "
                    "set `missing` to impute or drop"
                )
            gaps[name] += int(absent.sum())

    start = 0
    for has_categories, run in groupby(preparation["features"], lambda one: "categories" in one):
        features = {feature["name"]: feature for feature in run}
        if has_categories:
            for name, feature in features.items():
                note_gaps(name, rows, _one_hot(cells, feature, rows, inputs[:, start:]))
                start += width(feature)
            continue
        mean, std = (np.array([[one[key]] for one in features.values()]) for key in ("mean", "std"))
        for top in range(0, len(rows), _CHUNK_ROWS):  # in tiles, which are transposed in the cache
            some, done = rows[top : top + _CHUNK_ROWS], 0
            out = inputs[top : top + _CHUNK_ROWS, start:]
            for names, values in cells.blocks(list(features), some, OR_DECLARE):
                span, absent = slice(done, done + len(names)), np.isnan(values)
                for place in np.flatnonzero(absent.any(1)):
                    note_gaps(names[place], some, absent[place])
                    values[place, absent[place]] = mean[done + place]
                if scale == "standard":
                    values = (values - mean[span]) / std[span]
                out[:, span], done = values.T, span.stop
        start += len(features)
    if gaps := {name: count for name, count in gaps.items() if count}:
        cells.note(
            f"{table.source}: in {len(rows):,} rows, filled the missing values of "
            f"{listing(f'{name!r} ({count:,})' for name, count in gaps.items())} with the training "
            "mean, or with no category"
        )
    _rescale(inputs, scale)
    return inputs.reshape(len(rows), *preparation["shape"])


def width(feature: dict[str, Any]) -> int:
    return len(feature["categories"]) if "categories" in feature else 1


def _one_hot(
    cells: Cells, feature: dict[str, Any], rows: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Set a one in `out` for each row with a known category. Give the rows with none at all."""
    found = cells.categories(feature["name"], rows)
    places = found.among(feature["categories"])
    known = np.flatnonzero(places >= 0)
    out[known, places[known]] = 1
    if len(unseen := found.codes[(places < 0) & (found.codes >= 0)]):
        cells.note(
            f"{cells.table.source}: '{feature['name']}' has categories that no training row has "
            f"({listing(repr(found.names[code]) for code in np.unique(unseen))}); the rows with "
            f"them ({len(unseen):,}) count as having none"
        )
    return found.codes < 0


def _rescale(inputs: np.ndarray, scale: str | dict[str, float]) -> None:
    step = max(1, _CHUNK_VALUES // inputs.shape[1])
    for start in range(0, len(inputs), step):
        chunk = inputs[start : start + step]
        if scale == "unit_rows":
            norms = np.linalg.norm(chunk.astype(np.float64), axis=1, keepdims=True)
            chunk[:] = chunk / np.where(norms > 0, norms, 1)
        elif isinstance(scale, dict):
            chunk[:] = (chunk.astype(np.float64) - scale["mean"]) / scale["std"]
