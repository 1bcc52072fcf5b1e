"""Matching the columns of a test file, or of new rows, to those of the training file."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from dstorm.base.errors import DstormError, suggest
from dstorm.data.cells import Cells
from dstorm.data.fitted import Images, Preparation, SparseRows
from dstorm.data.notes import Note, listing
from dstorm.data.raw_table import Table


def align(preparation: Preparation, cells: Cells, targets: list[str]) -> Cells:
    """The cells, laid out and named like the training file's. It must have these `targets`."""
    if preparation.whole:
        table = _align_whole(preparation, cells, targets)
    elif cells.table.sparse:
        table = _align_libsvm_columns(preparation, cells.table.split_into_columns(), cells.note)
    else:
        table = _align_columns(preparation, cells.table.split_into_columns(), targets)
    return replace(cells, table=replace(table, literal=preparation.literal))


def _align_columns(preparation: Preparation, table: Table, targets: list[str]) -> Table:
    wanted = [*preparation.feature_names, *targets]
    found = table.lookup(wanted)
    if table.numbered or (preparation.file.numbered and len(found) < len(wanted)):
        found = _match_by_position(preparation, table)
    if absent := [name for name in wanted if name not in found]:
        hint = suggest(absent[0], [name for name in table.columns if name not in found.values()])
        raise DstormError(
            f"{table.source} lacks the column {listing(map(repr, absent))} of the training data"
            + (f"; {hint}" if hint.endswith("?") else "")
        )
    return replace(table, columns={name: table.columns[found[name]] for name in wanted})


def _match_by_position(preparation: Preparation, table: Table) -> dict[str, str]:
    """For each training column, the table's. Without names, their number tells which are there."""
    target = preparation.targets.column
    named = {} if table.numbered else table.lookup([preparation.reading.target or target])
    label = next(iter(named.values()), table.target)
    present = [name for name in table.columns if name != label and name not in table.ignored]
    found = {target: label} if label in table.columns else {}
    candidates = [preparation.columns_besides_target, preparation.feature_names]
    # Columns with names are not taken for numbered ones when one of them may be the label.
    if table.numbered and not label:
        candidates.insert(0, preparation.file.columns)
    for names in candidates:
        if len(names) == len(present):
            return found | dict(zip(names, present, strict=True))
    raise DstormError(
        f"{table.source} has {len(present):,} columns besides any label, but the training data has "
        f"{len(preparation.features):,} features; without names in both files, they must agree"
    )


def _align_libsvm_columns(preparation: Preparation, table: Table, note: Note) -> Table:
    """Features that the file does not mention are zero."""
    features = preparation.feature_names
    if preparation.file.sparse:
        index_of = {name: name for name in features}
    else:
        first = 0 if "0" in table.columns else 1
        names = preparation.columns_besides_target
        index_of = {name: str(index) for index, name in enumerate(names, first)}
    known = {*index_of.values(), *preparation.file.columns, table.target}
    rows = np.arange(len(table))
    unknown = [name for name in table.columns if name not in known]
    if extra := [name for name in unknown if table.columns[name].take(rows).any()]:
        note(f"{table.source}: ignored the features {listing(extra)}, which training never had")
    zeros = np.zeros(len(table))
    columns = {name: table.columns.get(index_of[name], zeros) for name in features}
    columns[preparation.targets.column] = table.columns[str(table.target)]
    return replace(table, columns=columns)


def _align_whole(preparation: Preparation, cells: Cells, targets: list[str]) -> Table:
    """The table with `samples` like the training file's, and with no columns but the targets."""
    table = cells.table
    if table.samples is None:
        samples = _samples_from_columns(preparation, cells)
    elif table.sparse:
        samples = _samples_from_libsvm(preparation, table, cells.note)
    else:
        _check_shape(preparation, table)
        samples = table.samples
    if isinstance(preparation.whole, Images):
        samples = _as_bytes(table.source, samples)
    elif not sparse.issparse(samples):
        samples = sparse.csr_array(samples.reshape(len(samples), -1).astype(np.float64))
    found = table.lookup(targets)
    columns = {name: table.columns[found[name]] for name in found}
    if len(targets) == 1 and not found and table.target in table.columns:
        columns = {targets[0]: table.columns[str(table.target)]}
    if absent := [name for name in targets if name not in columns]:
        raise DstormError(f"{table.source} lacks the column {absent[0]!r} of the training data")
    return replace(table, samples=samples, columns=columns)


def _check_shape(preparation: Preparation, table: Table) -> None:
    shape = list(table.samples.shape[1:])
    expected = [preparation.width]
    fits = prod(shape) == preparation.width
    if isinstance(preparation.whole, Images):
        expected = preparation.whole.shape
        if len(shape) > 1:  # images with their axes in another order have as many values
            fits = shape == expected
    if not fits:
        raise DstormError(
            f"{table.source} has samples of shape {shape}, but those of the training data"
            f" have {expected}"
        )


def _as_bytes(source: str, samples: Any) -> np.ndarray:
    if sparse.issparse(samples):
        samples = samples.toarray()
    if samples.dtype != np.uint8 and not np.isin(samples, range(256)).all():
        raise DstormError(f"{source} must have pixels from 0 to 255, as training had")
    return samples.astype(np.uint8, copy=False)


def _samples_from_libsvm(preparation: Preparation, table: Table, note: Note) -> Any:
    """A sparse matrix with the training file's columns."""
    whole = preparation.whole
    entries = table.samples.tocoo()
    indices = entries.col + table.first_index  # as the file writes them
    first = table.first_index
    if isinstance(whole, SparseRows) and whole.names:
        columns = preparation.columns_besides_target
        if preparation.file.sparse:
            first = int(columns[0])
        place_of = {name: place for place, name in enumerate(whole.names)}
        # −1 is for a column that is no feature, and at the end for an unknown index.
        place_of_column = np.array([*(place_of.get(name, -1) for name in columns), -1])
        known = (indices >= first) & (indices < first + len(columns))
        places = place_of_column[np.where(known, indices - first, -1)]
    else:
        if isinstance(whole, SparseRows) and whole.first is not None and preparation.file.sparse:
            first = whole.first
        places = indices - first
        known = (places >= 0) & (places < preparation.width)
    extra = np.unique(indices[~known & (entries.data != 0)])
    if len(extra):
        note(f"{table.source}: ignored the features {listing(extra)}, which training never had")
    kept = known & (places >= 0)
    positions = entries.row[kept], places[kept]
    return sparse.csr_array((entries.data[kept], positions), shape=(len(table), preparation.width))


def _samples_from_columns(preparation: Preparation, cells: Cells) -> Any:
    """A sparse matrix of the table's columns, which are matched by name or else by position."""
    table = cells.table
    names = preparation.whole.names if isinstance(preparation.whole, SparseRows) else None
    found = table.lookup(names or ())
    if names and len(found) == len(names):
        present = [found[name] for name in names]
    else:
        label = cells.settings.target_column or preparation.targets.column
        others = {table.target, *table.lookup([label]).values(), *table.ignored}
        present = [name for name in table.columns if name not in others]
        has_some_names = found and not table.numbered
        if len(present) != preparation.width or has_some_names:
            raise DstormError(
                f"{table.source} has {len(present):,} columns besides any label, which are not the"
                f" {preparation.width:,} features of the training data"
            )
    samples = table.sparse_matrix(present)
    if samples is not None:
        return samples
    blocks = cells.number_blocks(present, np.arange(len(table)))
    return sparse.vstack([sparse.csr_array(values) for _, values in blocks]).T.tocsr()
