"""From a study's `data:` section to arrays: read, split, fit on the training rows, apply."""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.randomness import stream
from dstorm.data.cells import Cells, Selection
from dstorm.data.data_settings import DataSettings
from dstorm.data.dataset import Dataset
from dstorm.data.fitted import (
    CategoryFeature,
    Feature,
    Preparation,
    ReadingOptions,
    Targets,
    TrainingFile,
)
from dstorm.data.notes import listing
from dstorm.data.partitions import hold_out
from dstorm.data.preparation import alignment, sparse_and_images, transform
from dstorm.data.preparation.expectations import check_expected
from dstorm.data.preparation.features import fit_features
from dstorm.data.preparation.targets import encode_targets, labelled_rows, target_columns
from dstorm.data.raw_table import Table, check_size
from dstorm.data.sources import locate
from dstorm.data.sources.tables import read_source


def prepare(
    settings: DataSettings, folder: Path, group: str | None = None, agents: int = 1
) -> Dataset:
    """The data as arrays. Files are looked up in `folder`, the study's.

    The column `group` names each row's agent, and is no feature. `agents` counts only for data
    that is made for each of them.
    """
    locate.fetch(settings, folder)
    notes: list[str] = []
    try:
        source = read_source(settings, folder, agents, notes.append)
        dataset = prepare_table(source.settings, source.train, source.read_test, group, notes)
    except MemoryError:
        raise DstormError("the data does not fit in memory: use fewer rows or features") from None
    if settings.expect:
        check_expected(settings.expect, dataset)
    return dataset


def prepare_table(
    settings: DataSettings,
    table: Table,
    read_test: Callable[[Preparation], Table] | None,
    group: str | None,
    notes: list[str],
) -> Dataset:
    """As `prepare`, for a table that has been read. Without `read_test`, rows are held out."""
    table = sparse_and_images.split_unless_whole(settings, table, group)
    targets = target_columns(settings, table)
    if group:
        group = table.find(group, "partition.column")
    names = _feature_columns(settings, table, targets, group)
    table = sparse_and_images.gather_if_sparse(settings, table, names)
    cells = Cells(table, settings, notes.append)

    rows = labelled_rows(cells, targets)
    if not read_test:
        rows, test_rows = _hold_out(cells, rows, targets, group)
    features, rows = _fit_on_complete_rows(cells, names, rows)
    train = Selection(cells, rows)
    preparation = _describe(train, targets, features)

    test_cells = cells
    if read_test:
        test_cells = replace(cells, table=read_test(preparation))
        test_cells = alignment.align(preparation, test_cells, targets)
        test_rows = labelled_rows(test_cells, targets)
    if len(test_rows):
        test_rows = _complete_rows(test_cells, features, test_rows)
    test = Selection(test_cells, test_rows)

    classes: list[str] = []
    train_targets = test_targets = None
    if not preparation.targets.unlabelled:
        classes, (train_targets, test_targets) = encode_targets(targets, train, test)
    groups, group_names = _groups(train, group) if group else (None, [])
    return Dataset(
        train_inputs=transform.encode(preparation, train, training=train),
        train_targets=train_targets,
        test_inputs=transform.encode(preparation, test, training=train),
        test_targets=test_targets,
        groups=groups,
        group_names=group_names,
        classes=classes,
        preparation=replace(preparation, targets=replace(preparation.targets, classes=classes)),
        notes=list(dict.fromkeys(notes)),
    )


def _feature_columns(
    settings: DataSettings, table: Table, targets: list[str], group: str | None
) -> list[str]:
    dropped = [table.find(name, "drop") for name in settings.drop]
    unused = {*targets, group, *table.ignored, *dropped}
    if not targets:
        unused.add(table.target)  # a label that the format declares is no feature even then
    return [name for name in table.columns if name not in unused]


def _hold_out(
    cells: Cells, rows: np.ndarray, targets: list[str], group: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The training rows and the test rows."""
    settings = cells.settings
    share = settings.holdout
    if not share:
        return rows, rows[:0]
    count = int(share) if share >= 1 else max(1, round(share * len(rows)))
    if count >= len(rows):
        raise DstormError(
            f"{cells.table.source} has too few rows ({len(rows):,}) to hold out {count:,} for "
            "testing: lower `holdout`, or name a `test` file"
        )
    if not settings.shuffle:
        return rows[:-count], rows[-count:]
    strata = np.zeros(len(rows), np.int64)
    if settings.task == "classification" and targets and not settings.lists_targets:
        strata = cells.categories(targets[0], rows).codes
    kept, held = hold_out(strata, count, stream(settings.split_seed, "holdout"))
    if group:
        # A small site keeps a training row, or the number of agents would depend on the split.
        sites = cells.categories(group, rows).codes
        held_sites, firsts = np.unique(sites[held], return_index=True)
        returned = held[firsts[~np.isin(held_sites, sites[kept])]]
        kept = np.union1d(kept, returned)
        held = np.setdiff1d(held, returned)
        if not len(held):
            raise DstormError(f"the column '{group}' has too few rows for each of its values")
    return rows[kept], rows[held]


def _fit_on_complete_rows(
    cells: Cells, names: list[str], rows: np.ndarray
) -> tuple[list[Feature], np.ndarray]:
    """The features, and the training rows that remain.

    Only a first fit shows which columns are used, and so which rows `missing: drop` removes.
    """
    if cells.table.samples is not None:
        return [], _complete_rows(cells, [], rows)
    check_size(cells.table.source, len(rows), len(names))
    features = fit_features(cells, names, rows)
    complete = _complete_rows(cells, features, rows)
    if len(complete) < len(rows):
        features = fit_features(cells, [feature.name for feature in features], complete)
    return features, complete


def _complete_rows(cells: Cells, features: list[Feature], rows: np.ndarray) -> np.ndarray:
    """The rows that the policy for missing features keeps."""
    if cells.settings.missing != "drop":
        return rows
    keep = sparse_and_images.is_complete(cells, rows)
    gaps = [] if keep.all() else ["a feature"]
    for feature in features:
        if isinstance(feature, CategoryFeature):
            present = cells.categories(feature.name, rows).codes >= 0
        else:
            present = ~np.isnan(cells.numbers(feature.name, rows))
        keep &= present
        if not present.all():
            gaps.append(repr(feature.name))
    fault = f"{np.count_nonzero(~keep):,} of {len(rows):,} rows lack a value in {listing(gaps)}"
    if not keep.any():
        raise DstormError(f"{cells.table.source}: {fault}; `drop` the column or impute its values")
    if gaps:
        cells.note(f"{cells.table.source}: {fault}, and were dropped")
    return rows[keep]


def _describe(train: Selection, targets: list[str], features: list[Feature]) -> Preparation:
    """The preparation, still without its classes, which the test rows may add to."""
    settings = train.cells.settings
    table = train.cells.table
    shape = _sample_shape(settings, table, features)
    return Preparation(
        features=features,
        whole=None if features else sparse_and_images.fit(train),
        targets=Targets(
            column=targets[0] if targets else table.target or "",
            listed=targets if settings.lists_targets else [],
            unlabelled=None if targets else settings.unlabelled,
            classes=[],
        ),
        file=TrainingFile(
            columns=[name for name in table.columns if name not in table.ignored],
            numbered=table.numbered,
            sparse=table.sparse,
            delimiter=table.delimiter,
            decimal=table.decimal,
        ),
        reading=ReadingOptions(
            target=settings.target_column if targets else None,
            missing=settings.missing,
            missing_values=settings.missing_values,
            exact_spelling=settings.exact_spelling,
            encoding=settings.encoding,
        ),
        scale=settings.scale,
        shape=shape,
        literal=table.literal,
        asked_dtype=settings.dtype,
        synthetic_kind=settings.synthetic.kind if settings.synthetic else None,
        named=table.named,
    )


def _sample_shape(settings: DataSettings, table: Table, features: list[Feature]) -> list[int]:
    count = sum(map(transform.width, features)) if features else prod(table.samples.shape[1:])
    of_file = table.shape if table.shape and prod(table.shape) == count else (count,)
    shape = list(settings.shape or of_file)
    if prod(shape) != count:
        raise DstormError(
            f"`shape` {shape} has {prod(shape):,} values, but a row of {table.source} has {count:,}"
        )
    return shape


def _groups(train: Selection, group: str) -> tuple[np.ndarray, list[str]]:
    """Each training row's agent, as a number, and the agents' names."""
    cells, rows = train
    found = cells.categories(group, rows, report=True)
    if (found.codes < 0).any():
        row = rows[found.codes.argmin()]
        mark = cells.text(group, row)
        raise DstormError(
            f"{cells.table.where(row)}: '{group}' is missing, so the row belongs to no agent; "
            + (f"if {mark!r} is a name, set `missing_values` without it" if mark else "fill it in")
        )
    return found.codes, found.names
