"""Preparing samples that stay whole, and never become columns: sparse rows, and images' bytes."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dstorm.base.errors import DstormError
from dstorm.data.cells import MAX_FLOAT32, Cells, Selection, missing_numbers
from dstorm.data.data_settings import DataSettings, FixedScale
from dstorm.data.fitted import Images, Preparation, SparseRows
from dstorm.data.raw_table import MIN_SPARSE_FEATURES, Table, check_size, is_too_large_for_dense

MAX_DENSITY = 0.1
"""The largest share of non-zeros that stays sparse. Dense products are faster for fuller data."""
_CHUNK_PIXELS = 2**22


def split_unless_whole(settings: DataSettings, table: Table, group: str | None) -> Table:
    """The table with its samples split into columns, unless they can stay whole."""
    if table.samples is None:
        return table
    names_a_feature = settings.drop or settings.categorical or (group and not table.lookup([group]))
    if table.images:
        stays = settings.scale != "unit_rows" and settings.unlabelled != "inputs"
    else:
        stays = sparse.issparse(table.samples) and _stays_sparse(settings, table, table.samples)
    return table if stays and not names_a_feature else table.split_into_columns()


def gather_if_sparse(settings: DataSettings, table: Table, names: list[str]) -> Table:
    """The table with these columns as its samples, if they are sparse and can stay so."""
    samples = None if settings.categorical else table.sparse_matrix(names)
    if samples is None or not _stays_sparse(settings, table, samples):
        return table
    return replace(table, samples=samples, sample_names=names)


def _stays_sparse(settings: DataSettings, table: Table, samples: Any) -> bool:
    rows, width = samples.shape
    if cause := _setting_that_makes_dense(settings):
        check_size(f"{table.source}, which {cause} makes dense,", rows, width)
        return False
    pays_off = width >= MIN_SPARSE_FEATURES and samples.nnz <= MAX_DENSITY * rows * width
    return pays_off or is_too_large_for_dense(rows, width)


def _setting_that_makes_dense(settings: DataSettings) -> str | None:
    scale = settings.scale
    if scale == "standard" or (isinstance(scale, FixedScale) and scale.mean):
        return "a `scale` that subtracts a mean (`unit_rows` does not)"
    if len(settings.shape or ()) > 1:
        return "a `shape` of several axes"
    if settings.unlabelled == "inputs":
        return "`target: inputs`"
    if 0 in missing_numbers(settings):
        return "0 among the `missing_values`"
    return None


def fit(train: Selection) -> SparseRows | Images:
    cells, rows = train
    table = cells.table
    if not table.images:
        if table.sample_names:
            return SparseRows(names=table.sample_names)
        return SparseRows(first=table.first_index)
    shape = list(table.samples.shape[1:])
    scale = cells.settings.scale
    if isinstance(scale, FixedScale):
        return Images(shape, mean=[scale.mean], std=[scale.std])
    if scale == "none":
        cells.note(f"{table.source}: pixels run from 0 to 255; `scale: standard` suits most models")
        return Images(shape, mean=[0.0], std=[1.0])
    mean, std = _channel_moments(table.samples, rows)
    return Images(shape, mean=mean.tolist(), std=np.where(std > 0, std, 1).tolist())


def _channel_moments(images: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's mean and deviation. Its histogram gives them without a copy in floats."""
    channels = images.shape[1]
    levels = np.arange(256)
    counts = np.zeros((channels, len(levels)))
    for chunk in np.array_split(rows, 1 + images.size // _CHUNK_PIXELS):
        for channel in range(channels):
            counts[channel] += np.bincount(images[chunk, channel].ravel(), minlength=len(levels))
    shares = counts / counts.sum(1, keepdims=True)
    mean = shares @ levels
    return mean, np.sqrt((shares * (levels - mean[:, None]) ** 2).sum(1))


def is_complete(cells: Cells, rows: np.ndarray) -> np.ndarray:
    """Whether each of these rows has all its values. Only sparse samples can lack any."""
    samples = cells.table.samples
    if not sparse.issparse(samples):
        return np.ones(len(rows), bool)
    gaps = np.flatnonzero(_is_missing(cells, samples))
    return ~np.isin(rows, _rows_of_entries(samples, gaps))


def _is_missing(cells: Cells, samples: Any) -> np.ndarray:
    """For each stored entry of a sparse matrix."""
    return np.isnan(samples.data) | np.isin(samples.data, cells.missing_numbers)


def _rows_of_entries(samples: Any, entries: Any) -> Any:
    return np.searchsorted(samples.indptr, entries, side="right") - 1


def encode(preparation: Preparation, selection: Selection, training: Selection | None) -> Any:
    """The rows as bytes, or as a scaled sparse matrix. Gaps take their mean over `training`."""
    cells, rows = selection
    table = cells.table
    samples = table.samples if len(rows) == len(table) else table.samples[rows]
    if not sparse.issparse(samples):
        return samples.reshape(len(rows), *preparation.shape)

    def error_at_first(wrong: np.ndarray, fault: str) -> DstormError:
        row = rows[_rows_of_entries(samples, wrong.argmax())]
        return DstormError(f"{table.where(row)}: {fault}")

    values = samples.data
    too_large = np.abs(values) > MAX_FLOAT32
    if too_large.any():
        raise error_at_first(too_large, "a value is infinite or too large; correct it")
    gaps = _is_missing(cells, samples)
    if gaps.any():
        if training is None or cells.settings.missing == "error":
            raise error_at_first(gaps, "a value is missing; fill it in")
        values = np.where(gaps, _feature_means(training)[samples.indices], values)
        cells.note(f"{table.source}: filled {gaps.sum():,} missing values with the training mean")
    values = values.astype(preparation.dtype)
    inputs = sparse.csr_array((values, samples.indices, samples.indptr), samples.shape)
    if preparation.scale == "unit_rows":
        norms = np.sqrt(inputs.astype(np.float64).power(2).sum(axis=1))
        inputs.data[:] = values / np.repeat(np.where(norms > 0, norms, 1), np.diff(inputs.indptr))
    elif isinstance(preparation.scale, FixedScale):
        inputs.data[:] = values.astype(np.float64) / preparation.scale.std
    return inputs


def _feature_means(training: Selection) -> np.ndarray:
    cells, rows = training
    samples = cells.table.samples[rows]
    width = samples.shape[1]
    gaps = _is_missing(cells, samples)
    sums = np.bincount(samples.indices, np.where(gaps, 0, samples.data), minlength=width)
    counts = len(rows) - np.bincount(samples.indices, gaps, minlength=width)
    return sums / np.maximum(counts, 1)
