"""Finding the columns to predict, and turning them into class numbers or values."""

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.natural_order import ascending
from dstorm.data.cells import Categories, Cells, Selection
from dstorm.data.data_settings import DataSettings
from dstorm.data.notation import to_numbers
from dstorm.data.notes import listing
from dstorm.data.preparation.features import MANY_VALUES
from dstorm.data.raw_table import Table, text_column

MAX_CLASSES = 100_000
_OR_CLASSIFY = "; if the column holds labels, set `task: classification`"

Encoded = tuple[list[str], list[np.ndarray]]
"""The classes, if any; and the targets of the training rows and of the test rows."""


def target_columns(settings: DataSettings, table: Table) -> list[str]:
    """Their names. There are none if a row's target is an array or its inputs, or is absent."""
    if table.target_arrays is not None:
        return []
    if settings.unlabelled and not _has_column_called_as_target(settings, table):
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


def _has_column_called_as_target(settings: DataSettings, table: Table) -> bool:
    if table.numbered and table.target:
        return table.named_target
    return bool(table.lookup([str(settings.target)]))


def labelled_rows(cells: Cells, targets: list[str]) -> np.ndarray:
    """The rows that have their targets. The others can be neither learnt from nor scored."""
    rows = np.arange(len(cells.table))
    for target in targets:
        rows = rows[~_lacks_target(cells, target)[rows]]
    return rows


def _lacks_target(cells: Cells, target: str) -> np.ndarray:
    """Whether each row of the table does. Such rows are refused, or get a note."""
    table = cells.table
    rows = np.arange(len(table))
    if cells.settings.lists_targets:
        absent = np.isnan(cells.numbers(target, rows))
    elif cells.settings.task == "regression":
        absent = np.isnan(cells.numbers(target, rows, _OR_CLASSIFY))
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


def encode_targets(targets: list[str], train: Selection, test: Selection) -> Encoded:
    """Class numbers are int64, [rows]. Columns of numbers give [rows, columns]."""
    settings = train.cells.settings
    dtype = settings.dtype or "float32"
    if not targets:
        return _encode_arrays(train, test, dtype)
    if settings.task == "classification" and not settings.lists_targets:
        return _encode_labels(targets[0], train, test)
    return [], [
        np.stack([cells.numbers(name, rows) for name in targets], axis=1).astype(dtype)
        for cells, rows in (train, test)
    ]


def _encode_labels(target: str, train: Selection, test: Selection) -> Encoded:
    in_train = train.cells.categories(target, train.rows, report=True)
    in_test = test.cells.categories(target, test.rows, report=True)
    _check_classes(train.cells, target, in_train)
    in_test = _without_full_stops(test.cells, target, in_test, in_train)
    # The training file's spelling comes last, and so prevails.
    names = dict(zip(in_test.keys + in_train.keys, in_test.names + in_train.names, strict=True))
    unseen = [repr(names[key]) for key in ascending({*in_test.keys} - {*in_train.keys})]
    untested = [repr(names[key]) for key in ascending({*in_train.keys} - {*in_test.keys})]
    if unseen and untested:
        remedy = "spell them alike in both files"
        if test.cells is train.cells:
            remedy = "the file may be sorted by class, so set `shuffle: true`"
        raise DstormError(
            f"{test.cells.table.source}: the test rows have the labels {listing(unseen)}, and the "
            f"training rows {listing(untested)} instead; {remedy}"
        )
    if unseen:
        train.cells.note(f"no training row has the label {listing(unseen)}, which test rows have")
    if untested and len(test.rows):
        train.cells.note(f"no test row has the label {listing(untested)}")
    keys = ascending(names)
    return [names[key] for key in keys], [in_train.among(keys), in_test.among(keys)]


def _without_full_stops(
    cells: Cells, target: str, in_test: Categories, in_train: Categories
) -> Categories:
    """The test labels as training spells them, if a final full stop is all that differs."""
    known = {key.removesuffix("."): key for key in in_train.keys}
    keys = [known.get(key.removesuffix("."), key) for key in in_test.keys]
    share_a_label = {*in_test.keys} & {*in_train.keys}
    stop_tells_labels_apart = len(known) < len(in_train.keys)
    if keys == in_test.keys or share_a_label or stop_tells_labels_apart:
        return in_test
    cells.note(
        f"{cells.table.source}: its labels in '{target}' differ from the training labels by a final"
        " full stop, and were taken as the same"
    )
    return Categories(in_test.codes, keys, in_test.names)


def _encode_arrays(train: Selection, test: Selection, dtype: str) -> Encoded:
    """Integers are class numbers, as a sequence's tokens are, unless the task is regression."""
    source = train.cells.table.source
    in_train = train.cells.table.target_arrays
    in_test = test.cells.table.target_arrays
    if in_train is None or in_test is None or in_train.shape[1:] != in_test.shape[1:]:
        raise DstormError(f"{source} and its test set must have targets of one shape")
    values = [in_train[train.rows], in_test[test.rows]]
    every = np.concatenate(values)
    if not np.isfinite(every).all():
        raise DstormError(f"{source} has targets that are not finite: remove those rows")
    classifying = train.cells.settings.task == "classification"
    if classifying and _is_one_hot(every):
        raise DstormError(
            f"{source} has one-hot labels: save their argmax, or set `task: regression`"
        )
    if not classifying or every.dtype.kind in "fb":
        return [], [part.astype(dtype) for part in values]
    if every.max() >= MAX_CLASSES:
        raise DstormError(f"{source} has over {MAX_CLASSES:,} classes; or set `task: regression`")
    classes = [str(number) for number in range(int(every.max()) + 1)]
    return classes, [part.astype(np.int64) for part in values]


def _is_one_hot(targets: np.ndarray) -> bool:
    return bool(
        targets.ndim == 2 and np.isin(targets, (0, 1)).all() and (targets.sum(1) == 1).all()
    )


def _check_classes(cells: Cells, target: str, found: Categories) -> None:
    """Refuse a single class, and labels that look like measurements. Doubtful ones get a note."""
    count = len(found.keys)
    rows = len(found.codes)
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
