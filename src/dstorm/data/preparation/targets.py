"""The column to predict, as class numbers or as values."""

from typing import Any

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.natural_order import ascending
from dstorm.data.columns import Categories, Cells, listing
from dstorm.data.data_settings import DataSettings
from dstorm.data.notation import to_numbers
from dstorm.data.preparation.features import MANY_VALUES
from dstorm.data.raw_table import Table, text_column

MAX_CLASSES = 100_000
_OR_CLASSIFY = "; if the column holds labels, set `task: classification`"

Part = tuple[Cells, np.ndarray]
"""Some rows of a table."""


def target_columns(settings: DataSettings, table: Table) -> list[str]:
    """There are none if each row's target is an array or its inputs, or if it has no target."""
    is_column = (
        table.named_target
        if table.numbered and table.target
        else table.lookup([str(settings.target)])
    )
    if table.arrays is not None or (settings.unlabelled and not is_column):
        return []
    if isinstance(settings.target, list):
        if table.target and table.numbered:
            raise DstormError(
                f"{table.source} has its targets as one array, so `target` is no list"
            )
        return [table.find(name, "target") for name in settings.target]
    if table.numbered and table.target in table.columns:
        return [str(table.target)]
    if name := settings.target_column or table.target:
        return [table.find(name, "target")]
    raise DstormError(
        f"{table.source}: set `target` to the column to predict: {listing(table.columns, 30)}"
    )


def labelled_rows(cells: Cells, targets: list[str]) -> np.ndarray:
    """The rows that have their targets. The others can be neither learnt from nor scored."""
    rows = np.arange(len(cells.table))
    for target in targets:
        rows = rows[~_lacking(cells, target, isinstance(cells.settings.target, list))[rows]]
    return rows


def _lacking(cells: Cells, target: str, is_number: bool) -> np.ndarray:
    table, rows = cells.table, np.arange(len(cells.table))
    if is_number or cells.settings.task == "regression":
        absent = np.isnan(cells.numbers(target, rows, "" if is_number else _OR_CLASSIFY))
    else:
        absent = cells.categories(target, rows).codes < 0
    if absent.any():
        first = int(absent.argmax())
        fault = f"{table.where(first)}: the target '{target}' is missing"
        if mark := cells.text(target, first):
            fault += f" (it is {mark!r}; if that is a real value, set `missing_values` without it)"
        if cells.settings.missing == "error" or absent.all():
            raise DstormError(f"{fault}; fill it in or remove the row")
        cells.note(f"{fault}; dropped all such rows ({absent.sum():,})")
    return absent


def encode_targets(targets: list[str], train: Part, test: Part) -> tuple[list[str], list[Any]]:
    """The classes, if any, and the targets of the training and the test rows."""
    cells, dtype = train[0], train[0].settings.dtype or "float32"
    if not targets:
        return _encode_arrays(train, test, dtype)
    if cells.settings.task == "regression" or isinstance(cells.settings.target, list):
        return [], [
            np.stack([part.numbers(name, rows) for name in targets], 1).astype(dtype)
            for part, rows in (train, test)
        ]
    (target,) = targets
    learnt, scored = (part.categories(target, rows, report=True) for part, rows in (train, test))
    _check_classes(cells, target, learnt)
    scored = _without_full_stops(test[0], target, scored, learnt)
    names = dict(zip(scored.keys + learnt.keys, scored.names + learnt.names, strict=True))
    unseen = [repr(names[key]) for key in ascending({*scored.keys} - {*learnt.keys})]
    untested = [repr(names[key]) for key in ascending({*learnt.keys} - {*scored.keys})]
    if unseen and untested:
        raise DstormError(
            f"{test[0].table.source}: the test rows have the labels {listing(unseen)}, and the "
            f"training rows {listing(untested)} instead; "
            + (
                "the file may be sorted by class, so set `shuffle: true`"
                if test[0] is cells
                else "spell them alike in both files"
            )
        )
    if unseen:
        cells.note(f"no training row has the label {listing(unseen)}, which test rows have")
    if untested and len(test[1]):
        cells.note(f"no test row has the label {listing(untested)}")
    keys = ascending(names)
    return [names[key] for key in keys], [learnt.among(keys), scored.among(keys)]


def _without_full_stops(
    cells: Cells, target: str, scored: Categories, learnt: Categories
) -> Categories:
    """The test labels as training spells them, if a final full stop is all that differs."""
    known = {key.removesuffix("."): key for key in learnt.keys}
    keys = [known.get(key.removesuffix("."), key) for key in scored.keys]
    if keys == scored.keys or {*scored.keys} & {*learnt.keys} or len(known) < len(learnt.keys):
        return scored
    cells.note(
        f"{cells.table.source}: its labels in '{target}' differ from the training labels by a final"
        " full stop, and were taken as the same"
    )
    return Categories(scored.codes, keys, scored.names)


def _encode_arrays(train: Part, test: Part, dtype: str) -> tuple[list[str], list[Any]]:
    """Integers are class numbers, as a sequence's tokens are, unless the task is regression."""
    source, whole = train[0].table.source, [part.table.arrays for part, _ in (train, test)]
    if whole[0] is None or whole[1] is None or whole[0].shape[1:] != whole[1].shape[1:]:
        raise DstormError(f"{source} and its test set must have targets of one shape")
    values = [whole[0][train[1]], whole[1][test[1]]]
    every = np.concatenate(values)
    if not np.isfinite(every).all():
        raise DstormError(f"{source} has targets that are not finite: remove those rows")
    classifying = train[0].settings.task == "classification"
    if (
        classifying
        and every.ndim == 2
        and np.isin(every, (0, 1)).all()
        and (every.sum(1) == 1).all()
    ):
        raise DstormError(
            f"{source} has one-hot labels: save their argmax, or set `task: regression`"
        )
    if not classifying or every.dtype.kind in "fb":
        return [], [part.astype(dtype) for part in values]
    if every.max() >= MAX_CLASSES:
        raise DstormError(f"{source} has over {MAX_CLASSES:,} classes; or set `task: regression`")
    return list(map(str, range(int(every.max()) + 1))), [part.astype(np.int64) for part in values]


def _check_classes(cells: Cells, target: str, found: Categories) -> None:
    count, rows = len(found.keys), len(found.codes)
    about = f"{cells.table.source}: the target '{target}' has"
    if count < 2:
        raise DstormError(
            f"{about} only the label {found.names[0]!r} in the training rows; check `target`"
            + ("" if cells.settings.test else " and `holdout`")
            + ("" if cells.settings.shuffle else ", or set `shuffle: true`")
        )
    if target in cells.table.categorical and count <= MAX_CLASSES:
        return
    values = to_numbers(text_column(found.keys), ".")
    is_scattered = count * 2 > rows
    is_measured = np.isfinite(values).all() and (values % 1).any()
    doubt = (
        f"{about} {count:,} different values in {rows:,} training rows, such as "
        f"{listing(found.names[:3])}; to predict a number, set `task: regression`"
    )
    if count > MAX_CLASSES or (is_measured and (count > MANY_VALUES or is_scattered)):
        raise DstormError(doubt)
    if count > MANY_VALUES and (is_scattered or np.ptp(values) > 2 * count):
        cells.note(doubt)
