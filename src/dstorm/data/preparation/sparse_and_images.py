"""Samples that stay whole, and never become columns: sparse rows, and the bytes of images.

Their preparation has no `features`, but an entry `whole`.
"""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from dstorm.base.errors import DstormError
from dstorm.data.columns import LARGEST, Cells, listing
from dstorm.data.data_settings import DataSettings, FixedScale
from dstorm.data.raw_table import WIDE, SparseColumn, Table, check_size, is_too_large

MOST_DENSITY = 0.1
"""Dense products are faster for narrower or fuller data."""


def arranged(settings: DataSettings, table: Table, group: str | None) -> Table:
    """The table with its samples as columns, unless they can stay whole."""
    if table.samples is None:
        return table
    names_one = settings.drop or settings.categorical or (group and not table.lookup([group]))
    if table.images:
        stays = settings.scale != "unit_rows" and settings.unlabelled != "inputs"
    else:
        stays = sparse.issparse(table.samples) and _stays_sparse(settings, table, table.samples)
    return table if stays and not names_one else table.spread()


def gathered(settings: DataSettings, table: Table, names: list[str]) -> Table:
    """The table with these features as its samples, if they are sparse and can stay so."""
    if settings.categorical or (samples := _sparse_columns(table, names)) is None:
        return table
    if not _stays_sparse(settings, table, samples):
        return table
    return replace(table, samples=samples, sample_names=names)


def _stays_sparse(settings: DataSettings, table: Table, samples: Any) -> bool:
    rows, width = samples.shape
    scale = settings.scale
    hindrances = {
        "a `scale` that subtracts a mean (`unit_rows` does not)": (
            scale == "standard" or (isinstance(scale, FixedScale) and scale.mean)
        ),
        "a `shape` of several axes": len(settings.shape or ()) > 1,
        "`target: inputs`": settings.unlabelled == "inputs",
        "0 among the `missing_values`": 0 in Cells(table, settings, print).missing_numbers,
    }
    if hindrance := next((what for what, holds in hindrances.items() if holds), None):
        check_size(f"{table.source}, which {hindrance} makes dense,", rows, width)
        return False
    is_thin = width >= WIDE and samples.nnz <= MOST_DENSITY * rows * width
    return is_thin or is_too_large(rows, width)


def _sparse_columns(table: Table, names: list[str]) -> Any:
    columns = [one for name in names if isinstance(one := table.columns[name], SparseColumn)]
    if not names or len(columns) < len(names):
        return None
    return columns[0].matrix[:, [column.index for column in columns]].tocsr()


def describe(cells: Cells, rows: np.ndarray) -> dict[str, Any]:
    """The entry `whole`. For images it has what is to be subtracted and divided by."""
    table = cells.table
    if not table.images:
        return {"names": table.sample_names} if table.sample_names else {"first": table.first}
    return {"shape": list(table.samples.shape[1:]), **_pixel_scale(cells, rows)}


def _pixel_scale(cells: Cells, rows: np.ndarray) -> dict[str, list[float]]:
    """One mean and deviation, or one for each channel."""
    table, scale = cells.table, cells.settings.scale
    channels = table.samples.shape[1]
    if isinstance(scale, FixedScale):
        return {"mean": [scale.mean], "std": [scale.std]}
    if scale == "none":
        cells.note(f"{table.source}: pixels run from 0 to 255; `scale: standard` suits most models")
        return {"mean": [0.0], "std": [1.0]}
    counts, levels = np.zeros((channels, 256)), np.arange(256)
    for piece in np.array_split(rows, 1 + table.samples.size // 2**22):
        for channel in range(channels):
            counts[channel] += np.bincount(table.samples[piece, channel].ravel(), minlength=256)
    shares = counts / counts.sum(1, keepdims=True)
    mean = shares @ levels
    std = np.sqrt((shares * (levels - mean[:, None]) ** 2).sum(1))
    return {"mean": mean.tolist(), "std": np.where(std > 0, std, 1).tolist()}


def align(preparation: dict[str, Any], cells: Cells, targets: list[str]) -> Table:
    """Another file's table, with samples like those of the training file."""
    table, own, width = cells.table, preparation["whole"], prod(preparation["shape"])
    names = own.get("names")
    if table.samples is None:
        samples = _from_columns(cells, names, width, preparation["target"])
    elif table.sparse:
        samples = _renumbered(preparation, table, cells.note)
    else:
        samples, shape = table.samples, list(table.samples.shape[1:])
        # Images with their axes in another order have as many values.
        if prod(shape) != width or (len(shape) > 1 and "mean" in own and shape != own["shape"]):
            raise DstormError(
                f"{table.source} has samples of shape {shape}, but those of the training data"
                f" have {own.get('shape', [width])}"
            )
    if "mean" in own:
        samples = samples.toarray() if sparse.issparse(samples) else samples
        if samples.dtype != np.uint8 and not np.isin(samples, range(256)).all():
            raise DstormError(f"{table.source} must have pixels from 0 to 255, as training had")
        samples = samples.astype(np.uint8, copy=False)
    elif not sparse.issparse(samples):
        samples = sparse.csr_array(samples.reshape(len(samples), -1).astype(np.float64))
    found = table.lookup(targets)
    columns = {name: table.columns[found[name]] for name in found}
    if len(targets) == 1 and not found and table.target in table.columns:
        columns = {targets[0]: table.columns[str(table.target)]}
    if absent := [name for name in targets if name not in columns]:
        raise DstormError(f"{table.source} lacks the column {absent[0]!r} of the training data")
    return replace(table, samples=samples, columns=columns)


def _renumbered(preparation: dict[str, Any], table: Table, note: Callable[[str], object]) -> Any:
    """Features that a LIBSVM file does not mention are zero."""
    own, entries = preparation["whole"], table.samples.tocoo()
    width, numbers = prod(preparation["shape"]), entries.col + table.first
    if "names" in own:
        columns = [name for name in preparation["columns"] if name != preparation["target"]]
        first = int(columns[0]) if preparation["sparse"] else table.first
        place_of = {name: place for place, name in enumerate(own["names"])}
        places = np.array([*(place_of.get(name, -1) for name in columns), -1])
        known = (numbers >= first) & (numbers < first + len(columns))
        places = places[np.where(known, numbers - first, -1)]
    else:
        places = numbers - (own["first"] if preparation["sparse"] else table.first)
        known = (places >= 0) & (places < width)
    if len(extra := np.unique(numbers[~known & (entries.data != 0)])):
        note(f"{table.source}: ignored the features {listing(extra)}, which training never had")
    kept = known & (places >= 0)
    return sparse.csr_array(
        (entries.data[kept], (entries.row[kept], places[kept])), (len(table), width)
    )


def _from_columns(cells: Cells, names: list[str] | None, width: int, target: str) -> Any:
    table = cells.table
    found = table.lookup(names or ())
    if names and len(found) == len(names):
        given = [found[name] for name in names]
    else:
        label = cells.settings.target_column or target
        others = {table.target, *table.lookup([label]).values(), *table.ignored}
        given = [name for name in table.columns if name not in others]
        if len(given) != width or (names and found and not table.numbered):
            raise DstormError(
                f"{table.source} has {len(given):,} columns besides any label, which are not the"
                f" {width:,} features of the training data"
            )
    if (samples := _sparse_columns(table, given)) is not None:
        return samples
    blocks = cells.blocks(given, np.arange(len(table)))
    return sparse.vstack([sparse.csr_array(values) for _, values in blocks]).T.tocsr()


def complete_rows(cells: Cells, rows: np.ndarray) -> np.ndarray:
    """Whether each of these rows has all its values."""
    if not sparse.issparse(samples := cells.table.samples):
        return np.ones(len(rows), bool)
    return ~np.isin(rows, _rows_of(samples, np.flatnonzero(_gaps(cells, samples))))


def _gaps(cells: Cells, samples: Any) -> np.ndarray:
    return np.isnan(samples.data) | np.isin(samples.data, cells.missing_numbers)


def _rows_of(samples: Any, entries: Any) -> Any:
    return np.searchsorted(samples.indptr, entries, side="right") - 1


def encode(
    preparation: dict[str, Any], cells: Cells, rows: np.ndarray, training: Any = None
) -> Any:
    """These rows. A missing value takes its feature's mean over `training`: cells and rows."""
    table, scale = cells.table, preparation["scale"]
    samples = table.samples if len(rows) == len(table) else table.samples[rows]
    if not sparse.issparse(samples):
        return samples.reshape(len(rows), *preparation["shape"])
    values, gaps = samples.data, _gaps(cells, samples)
    fills = training and cells.settings.missing != "error"
    faults = {
        "a value is infinite or too large; correct it": np.abs(values) > LARGEST,
        "a value is missing; fill it in": gaps & (not fills),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            raise DstormError(f"{table.where(rows[_rows_of(samples, wrong.argmax())])}: {fault}")
    if gaps.any():
        values = np.where(gaps, _means(*training)[samples.indices], values)
        cells.note(f"{table.source}: filled {gaps.sum():,} missing values with the training mean")
    values = values.astype(preparation.get("dtype", "float32"))
    inputs = sparse.csr_array((values, samples.indices, samples.indptr), samples.shape)
    if scale == "unit_rows":
        norms = np.sqrt(inputs.astype(np.float64).power(2).sum(axis=1))
        inputs.data[:] = values / np.repeat(np.where(norms > 0, norms, 1), np.diff(inputs.indptr))
    elif isinstance(scale, dict):
        inputs.data[:] = values.astype(np.float64) / scale["std"]
    return inputs


def _means(cells: Cells, rows: np.ndarray) -> np.ndarray:
    samples = cells.table.samples[rows]
    gaps, width = _gaps(cells, samples), samples.shape[1]
    sums = np.bincount(samples.indices, np.where(gaps, 0, samples.data), width)
    return sums / np.maximum(len(rows) - np.bincount(samples.indices, gaps, width), 1)
