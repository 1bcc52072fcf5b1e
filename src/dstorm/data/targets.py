"""The column to predict, as class numbers or as values."""

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.columns import Categories, Cells, ascending, listing
from dstorm.data.features import MANY_VALUES
from dstorm.data.notation import to_numbers
from dstorm.data.raw_table import text_column

MAX_CLASSES = 100_000
_OR_CLASSIFY = "; if the column holds labels, set `task: classification`"

Part = tuple[Cells, np.ndarray]
"""Some rows of a table."""


def labelled_rows(cells: Cells, target: str) -> np.ndarray:
    """The rows that have a target. The others can be neither learnt from nor scored."""
    table, rows = cells.table, np.arange(len(cells.table))
    if cells.settings.task == "regression":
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
    return rows[~absent]


def encode_targets(target: str, train: Part, test: Part) -> tuple[list[str], list[np.ndarray]]:
    """The classes, if any, and the targets of the training and the test rows."""
    cells = train[0]
    if cells.settings.task == "regression":
        values = [part.numbers(target, rows) for part, rows in (train, test)]
        return [], [column.astype(np.float32)[:, None] for column in values]
    learnt, scored = (part.categories(target, rows, report=True) for part, rows in (train, test))
    _check_classes(cells, target, learnt)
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
    if untested:
        cells.note(f"no test row has the label {listing(untested)}")
    keys = ascending(names)
    return [names[key] for key in keys], [learnt.among(keys), scored.among(keys)]


def _check_classes(cells: Cells, target: str, found: Categories) -> None:
    count, rows = len(found.keys), len(found.codes)
    about = f"{cells.table.source}: the target '{target}' has"
    if count < 2:
        raise DstormError(
            f"{about} only the label {found.names[0]!r} in the training rows; check `target`"
            + ("" if cells.settings.shuffle else ", or set `shuffle: true`")
        )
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
