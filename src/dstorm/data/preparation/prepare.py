"""From a study's `data:` section to arrays: read, split, fit on the training rows, apply."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.randomness import stream
from dstorm.data.columns import Cells, listing
from dstorm.data.data_settings import DataSettings
from dstorm.data.dataset import Dataset
from dstorm.data.formats import read_builtin, read_table
from dstorm.data.partitions import hold_out
from dstorm.data.preparation import sparse_and_images, transform
from dstorm.data.preparation.expectations import check_expected
from dstorm.data.preparation.features import fit_features
from dstorm.data.preparation.targets import encode_targets, labelled_rows, target_columns
from dstorm.data.raw_table import Table, array_column, check_size
from dstorm.data.sources import download, generated, locate

_READING = {"target", "missing", "missing_values", "exact_spelling", "encoding"}


def prepare(
    settings: DataSettings, folder: Path, group: str | None = None, agents: int = 1
) -> Dataset:
    """The data as arrays. The column `group` names each row's agent, and is no feature.

    `agents` counts only for data that is made for each of them.
    """
    locate.fetch(settings, folder)
    notes: list[str] = []
    try:
        if settings.synthetic or settings.python:
            settings, table, read_test = _generated(settings, folder, agents)
        else:
            files = locate.local_files(settings, folder)
            table, read_test = _read_training(settings, files, notes.append), None
            if "test" in files:
                test = files["test"], settings, notes.append, files.get("test_labels")
                read_test = partial(read_table, *test, part="test")
        dataset = _prepare(settings, table, read_test, group, notes)
    except MemoryError:
        raise DstormError("the data does not fit in memory: use fewer rows or features") from None
    if settings.expect:
        check_expected(settings.expect, dataset)
    return dataset


def _prepare(
    settings: DataSettings,
    table: Table,
    read_test: Callable[[dict[str, Any]], Table] | None,
    group: str | None,
    notes: list[str],
) -> Dataset:
    table = sparse_and_images.arranged(settings, table, group)
    targets = target_columns(settings, table)
    group = group and table.find(group, "partition.column")
    unused = {
        *targets,
        group,
        *table.ignored,
        *(table.find(name, "drop") for name in settings.drop),
    }
    names = [
        name for name in table.columns if name not in unused and (targets or name != table.target)
    ]
    table = sparse_and_images.gathered(settings, table, names)
    cells = test_cells = Cells(table, settings, notes.append)

    rows = labelled_rows(cells, targets)
    if not read_test:
        rows, test_rows = _hold_out(cells, rows, targets, group)
    features = []
    if table.samples is None:
        check_size(table.source, len(rows), len(names))
        features = fit_features(cells, names, rows)
    if len(complete := _complete_rows(cells, features, rows)) < len(rows):
        rows = complete
        features = features and fit_features(cells, [one["name"] for one in features], rows)
    fitted = _describe(cells, rows, targets, features)

    if read_test:
        test_cells = transform.align(fitted, replace(cells, table=read_test(fitted)), targets)
        test_rows = labelled_rows(test_cells, targets)
    if len(test_rows):
        test_rows = _complete_rows(test_cells, features, test_rows)

    classes, values = None, [None, None]
    if "unlabelled" not in fitted:
        classes, values = encode_targets(targets, (cells, rows), (test_cells, test_rows))
    groups, group_names = _groups(cells, group, rows) if group else (None, [])
    return Dataset(
        train_inputs=transform.encode(fitted, cells, rows, (cells, rows)),
        train_targets=values[0],
        test_inputs=transform.encode(fitted, test_cells, test_rows, (cells, rows)),
        test_targets=values[1],
        groups=groups,
        group_names=group_names,
        classes=classes or [],
        preparation=fitted | {"classes": classes or []},
        notes=list(dict.fromkeys(notes)),
    )


def _generated(
    settings: DataSettings, folder: Path, agents: int
) -> tuple[DataSettings, Table, Any]:
    """The settings that the arrays imply, their table, and a reader of any test part."""
    source, tables = settings.python or "the synthetic data", {}
    if settings.synthetic:
        check_size(source, agents * settings.synthetic.rows, settings.synthetic.features)
    for part, pieces in generated.generate(settings, folder, agents).items():
        with blamed(f"{source} must give every agent samples of one shape, and a target for each"):
            if any(y is not None and len(y) != x.shape[0] for x, y in pieces):
                raise ValueError("there are not as many targets as inputs")
            stack = sparse.vstack if sparse.issparse(pieces[0][0]) else np.concatenate
            inputs = stack([x for x, _ in pieces])
            labels = [y for _, y in pieces if y is not None]
            targets = array_column(source, np.concatenate(labels)) if labels else None
        tables[part] = Table.of_samples(source, inputs, targets)
        if part == "train" and generated.by_agent(settings, folder):
            owners = np.repeat(np.arange(agents), [x.shape[0] for x, _ in pieces])
            tables[part].columns[generated.AGENT] = owners
            tables[part].ignored.append(generated.AGENT)
    implied: dict[str, Any] = {
        "dtype": settings.dtype or ("float64" if inputs.dtype == np.float64 else None)
    }
    if targets is None:
        implied["target"] = settings.unlabelled or "none"
    elif isinstance(targets, np.ndarray) and (targets % 1 > 0).any():
        implied["task"] = "regression"
    test = tables.get("test")
    return (
        settings.model_copy(update=implied),
        tables["train"],
        None if test is None else lambda _: test,
    )


def _read_training(
    settings: DataSettings, files: dict[str, Path], note: Callable[[str], object]
) -> Table:
    if files:
        return read_table(files["train"], settings, note, files.get("train_labels"), part="train")
    if not settings.openml:
        return read_builtin(str(settings.builtin))
    path, declared = download.cached(settings.openml)
    table = read_table(path, settings.model_copy(update={"format": "arff", "encoding": None}), note)
    table.source = f"OpenML data set {settings.openml}"
    table.target = declared["target"] if declared["target"] in table.columns else None
    table.ignored = [name for name in declared["ignored"] if name in table.columns]
    if table.ignored:
        note(f"{table.source}: left out {listing(map(repr, table.ignored))}, as OpenML declares")
    return table


def _hold_out(
    cells: Cells, rows: np.ndarray, targets: list[str], group: str | None
) -> tuple[np.ndarray, np.ndarray]:
    settings = cells.settings
    if not (share := settings.holdout):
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
    if settings.task == "classification" and targets and not isinstance(settings.target, list):
        strata = cells.categories(targets[0], rows).codes
    kept, held = hold_out(strata, count, stream(settings.split_seed, "holdout"))
    if group:
        # A small site keeps a training row, or the number of agents would depend on the split.
        sites = cells.categories(group, rows).codes
        values, firsts = np.unique(sites[held], return_index=True)
        back = held[firsts[~np.isin(values, sites[kept])]]
        kept, held = np.union1d(kept, back), np.setdiff1d(held, back)
        if not len(held):
            raise DstormError(f"the column '{group}' has too few rows for each of its values")
    return rows[kept], rows[held]


def _complete_rows(cells: Cells, features: list[dict[str, Any]], rows: np.ndarray) -> np.ndarray:
    """The rows that the policy for missing features keeps."""
    if cells.settings.missing != "drop":
        return rows
    keep = sparse_and_images.complete_rows(cells, rows)
    gaps = [] if keep.all() else ["a feature"]
    for feature in features:
        if "categories" in feature:
            present = cells.categories(feature["name"], rows).codes >= 0
        else:
            present = ~np.isnan(cells.numbers(feature["name"], rows))
        keep &= present
        gaps += [] if present.all() else [repr(feature["name"])]
    fault = f"{np.count_nonzero(~keep):,} of {len(rows):,} rows lack a value in {listing(gaps)}"
    if not keep.any():
        raise DstormError(f"{cells.table.source}: {fault}; `drop` the column or impute its values")
    if gaps:
        cells.note(f"{cells.table.source}: {fault}, and were dropped")
    return rows[keep]


def _describe(
    cells: Cells, rows: np.ndarray, targets: list[str], features: list[dict[str, Any]]
) -> dict[str, Any]:
    """The preparation, but for its classes."""
    settings, table = cells.settings, cells.table
    count = sum(map(transform.width, features)) if features else prod(table.samples.shape[1:])
    own_shape = table.shape if table.shape and prod(table.shape) == count else (count,)
    shape = list(settings.shape or own_shape)
    if prod(shape) != count:
        raise DstormError(
            f"`shape` {shape} has {prod(shape):,} values, but a row of {table.source} has {count:,}"
        )
    reading = settings.model_dump(mode="json", include=_READING)
    unusual = {
        "unlabelled": not targets and settings.unlabelled,
        "targets": isinstance(settings.target, list) and targets,
        "dtype": settings.dtype,
        "synthetic": settings.synthetic and settings.synthetic.kind,
    }
    newer = {
        "literal": table.literal,
        "whole": not features and sparse_and_images.describe(cells, rows),
    }
    return {
        "format": transform.FORMAT if any(newer.values()) else 1,
        **{key: value for key, value in (unusual | newer).items() if value},
        "target": targets[0] if targets else table.target or "",
        "columns": [name for name in table.columns if name not in table.ignored],
        "numbered": table.numbered,
        "sparse": table.sparse,
        "delimiter": table.delimiter,
        "decimal": table.decimal,
        "reading": reading | {"target": settings.target_column if targets else None},
        "features": features,
        "scale": settings.model_dump(mode="json")["scale"],
        "shape": shape,
    }


def _groups(cells: Cells, group: str, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    found = cells.categories(group, rows, report=True)
    if (found.codes < 0).any():
        row = rows[found.codes.argmin()]
        mark = cells.text(group, row)
        raise DstormError(
            f"{cells.table.where(row)}: '{group}' is missing, so the row belongs to no agent; "
            + (f"if {mark!r} is a name, set `missing_values` without it" if mark else "fill it in")
        )
    return found.codes, found.names
