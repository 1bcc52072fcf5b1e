"""Applying a fitted `Preparation`: to training rows, to test rows, and later to new rows."""

from collections import Counter
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any, cast

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.io.text import warn
from dstorm.data.cells import Cells, Selection
from dstorm.data.data_settings import DataSettings, FixedScale
from dstorm.data.fitted import CategoryFeature, Feature, NumberFeature, Preparation
from dstorm.data.formats.data_file import DataFile
from dstorm.data.formats.reading import read_table
from dstorm.data.notes import listing
from dstorm.data.preparation import sparse_and_images
from dstorm.data.preparation.alignment import align
from dstorm.data.preparation.features import OR_DECLARE
from dstorm.data.raw_table import check_size

_CHUNK_VALUES = 2**20
_TILE_ROWS = 2**11
"""Columns become rows in tiles, which are small enough to be transposed in the cache."""


def read_new_rows(preparation: Preparation, path: Path) -> Any:
    """Inputs for every row of a file, stored as the training inputs are. Notes are logged."""
    settings = DataSettings.parse({"train": path.name, **asdict(preparation.reading)})
    table = read_table(DataFile(path, settings, warn, preparation=preparation))
    cells = align(preparation, Cells(table, settings, warn), targets=[])
    return encode(preparation, Selection(cells, np.arange(len(table))))


def decode(preparation: Preparation, outputs: np.ndarray, class_axis: int = 1) -> list[list[str]]:
    """For each row of outputs, its labels as the training file spelled them, or its numbers.

    `class_axis` is where the outputs have a score for each class; at 0, a score's sign decides.
    """
    classes = preparation.targets.classes
    if not classes and preparation.targets.unlabelled and class_axis == 2:  # a language model
        return [list(map(str, tokens)) for tokens in outputs.argmax(axis=2)]
    if not classes:
        return [list(map(str, row)) for row in outputs.astype(np.float32).reshape(len(outputs), -1)]
    chosen = outputs.argmax(axis=class_axis) if class_axis else (outputs > 0).astype(int)
    if chosen.max() >= len(classes):
        raise DstormError(f"the model chose an output beyond the {len(classes)} classes")
    return [[classes[number] for number in row] for row in chosen.reshape(len(chosen), -1)]


def encode(
    preparation: Preparation, selection: Selection, training: Selection | None = None
) -> Any:
    """The inputs, [rows, *preparation.shape], for some rows of an aligned table.

    Gaps in sparse rows can only be filled from the `training` rows: no means are stored for them.
    """
    if preparation.whole:
        return sparse_and_images.encode(preparation, selection, training)
    cells, rows = selection
    check_size(cells.table.source, len(rows), preparation.width)
    inputs = np.zeros((len(rows), preparation.width), preparation.dtype)
    gaps: Counter[str] = Counter()
    start = 0
    for kind, group in groupby(preparation.features, type):
        if kind is CategoryFeature:
            for feature in cast(list[CategoryFeature], list(group)):
                _write_one_hot(selection, feature, inputs[:, start:], gaps)
                start += width(feature)
        else:
            numbers = cast(list[NumberFeature], list(group))
            standardise = preparation.scale == "standard"
            _write_numbers(selection, numbers, inputs[:, start:], gaps, standardise)
            start += len(numbers)
    if gaps:
        filled = [f"{name!r} ({gaps[name]:,})" for name in preparation.feature_names if gaps[name]]
        cells.note(
            f"{cells.table.source}: in {len(rows):,} rows, filled the missing values of "
            f"{listing(filled)} with the training mean, or with no category"
        )
    _rescale(inputs, preparation.scale)
    return inputs.reshape(len(rows), *preparation.shape)


def width(feature: Feature) -> int:
    """The number of inputs that a feature becomes."""
    return len(feature.categories) if isinstance(feature, CategoryFeature) else 1


def _write_numbers(
    selection: Selection,
    features: list[NumberFeature],
    out: np.ndarray,
    gaps: Counter[str],
    standardise: bool,
) -> None:
    """Fill the first columns of `out`, and count each feature's missing values in `gaps`."""
    cells, rows = selection
    names = [feature.name for feature in features]
    mean = np.array([feature.mean for feature in features])[:, None]
    std = np.array([feature.std for feature in features])[:, None]
    for top in range(0, len(rows), _TILE_ROWS):
        tile = slice(top, top + _TILE_ROWS)
        left = 0
        for block, values in cells.number_blocks(names, rows[tile], OR_DECLARE):
            span = slice(left, left + len(block))
            absent = np.isnan(values)
            for place in np.flatnonzero(absent.any(1)):
                gaps[block[place]] += _count_gaps(cells, block[place], rows[tile], absent[place])
                values[place, absent[place]] = mean[left + place]
            if standardise:
                values = (values - mean[span]) / std[span]
            out[tile, span] = values.T
            left = span.stop


def _write_one_hot(
    selection: Selection, feature: CategoryFeature, out: np.ndarray, gaps: Counter[str]
) -> None:
    """Set a one in `out` for each row with a known category, and count missing ones in `gaps`."""
    cells, rows = selection
    found = cells.categories(feature.name, rows)
    places = found.among(feature.categories)
    known = np.flatnonzero(places >= 0)
    out[known, places[known]] = 1
    absent = found.codes < 0
    unseen = found.codes[(places < 0) & ~absent]
    if len(unseen):
        cells.note(
            f"{cells.table.source}: '{feature.name}' has categories that no training row has "
            f"({listing(repr(found.names[code]) for code in np.unique(unseen))}); the rows with "
            f"them ({len(unseen):,}) count as having none"
        )
    if absent.any():
        gaps[feature.name] += _count_gaps(cells, feature.name, rows, absent)


def _count_gaps(cells: Cells, name: str, rows: np.ndarray, absent: np.ndarray) -> int:
    """How many of these rows lack the feature. Under `missing: error`, the first is refused."""
    if cells.settings.missing == "error":
        raise DstormError(
            f"{cells.table.where(rows[absent.argmax()])}: '{name}' is missing; fill it in, or "
            "set `missing` to impute or drop"
        )
    return int(absent.sum())


def _rescale(inputs: np.ndarray, scale: str | FixedScale) -> None:
    """In place, and in chunks, because the arithmetic is in float64."""
    step = max(1, _CHUNK_VALUES // inputs.shape[1])
    for start in range(0, len(inputs), step):
        chunk = inputs[start : start + step]
        if scale == "unit_rows":
            norms = np.linalg.norm(chunk.astype(np.float64), axis=1, keepdims=True)
            chunk[:] = chunk / np.where(norms > 0, norms, 1)
        elif isinstance(scale, FixedScale):
            chunk[:] = (chunk.astype(np.float64) - scale.mean) / scale.std
