"""Deciding, from the training rows alone, what each column becomes."""

import re
from typing import Any

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.columns import Cells, listing
from dstorm.data.notation import is_number
from dstorm.data.raw_table import text_column

MANY_VALUES = 20
_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid|key|index|idx|row|no|nr|number|unnamed)(\W*\d*$|_*$)|^#$)|[a-z]I[dD]$"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.]) ?\d\d?\1 ?\d{{2,4}}\b|\d{{4}}-\d\d-\d\d|\d\d?:\d\d\b"
    rf"|\d\d?[-. ]+{_MONTH}[-., ]+\d\d|{_MONTH}\.? \d\d?,? \d{{4}}",
    re.IGNORECASE,
)
_QUANTITY = re.compile(r"[-+－<>~]? ?\d[\d.,．]* ?[^\d\s]{0,8}|[A-Za-z]{1,3} \d+[.,][\d.,]+")
_OR_DECLARE = "; or list the column under `categorical` or `drop`"


def fit_features(cells: Cells, names: list[str], rows: np.ndarray) -> list[dict[str, Any]]:
    """For each usable column its `name`, and either its `categories` or its `mean` and `std`."""
    table = cells.table
    asked = {table.find(name, "categorical") for name in cells.settings.categorical}
    features: list[dict[str, Any]] = []
    for name in names:
        values, texts = cells.parse(name, rows)
        if name in asked or name in table.categorical or _is_text(cells, name, values, texts):
            feature = _fit_categories(cells, name, rows, declared=name in asked)
        else:
            cells.check_numbers(name, rows, values, texts, _OR_DECLARE)
            feature = _fit_numbers(cells, name, values[~np.isnan(values)])
        if isinstance(feature, str):
            cells.note(f"{table.source}: left out the column '{name}', which {feature}")
        else:
            features.append({"name": name, **feature})
    if not features:
        raise DstormError(f"{table.source} has no column that can serve as a feature")
    if encoded := [
        f"'{f['name']}' ({len(f['categories'])})" for f in features if "categories" in f
    ]:
        cells.note(f"{table.source}: one feature for each category of {listing(encoded, 30)}")
    return features


def _is_text(cells: Cells, name: str, values: np.ndarray, texts: np.ndarray) -> bool:
    """Whether at least half of the values are not numbers. A few such are faults instead."""
    numbers = values[~np.isnan(values)]
    if len(texts) < max(len(numbers), 1):
        return False
    words = cells.categories(name, texts).names
    other_mark = "." if cells.table.decimal == "," else ","
    if is_number(text_column(words), other_mark).all():
        return False
    # Beside many different numbers, words are remarks or unlisted marks for "missing".
    distinct = len(np.unique(numbers))
    return distinct <= MANY_VALUES // 2 or distinct * 4 < len(words)


def _fit_numbers(cells: Cells, name: str, values: np.ndarray) -> dict[str, Any] | str:
    """The column's statistics, or the reason to leave it out."""
    if not len(values):
        if not cells.table.shape:
            return "is empty"
        values = np.zeros(1)
    if not (cells.table.shape or cells.table.sparse) and _looks_like_id(name, values):
        if name.startswith("unnamed "):
            return "has no name and looks like a row id"
        cells.note(
            f"{cells.table.source}: the column '{name}' looks like a row id, but is used as a "
            "feature; list it under `drop` to leave it out"
        )
    # Rounding gives a constant column a tiny deviation, which must not be divided by.
    is_constant = values.min() == values.max()
    return {"mean": float(values.mean()), "std": 1.0 if is_constant else float(values.std())}


def _looks_like_id(name: str, values: np.ndarray) -> bool:
    """Different whole numbers that are called an id, or that nearly count up."""
    start = values[:100]
    if len(values) < 4 or (start % 1).any() or len(np.unique(start)) < len(start):
        return False
    if (values % 1).any() or len(np.unique(values)) < len(values):
        return False
    counts_up = np.ptp(values) < 2 * len(values) or (np.diff(values) > 0).all()
    return bool(_ID_NAME.search(name) or (counts_up and len(values) >= MANY_VALUES // 2))


def _fit_categories(
    cells: Cells, name: str, rows: np.ndarray, declared: bool
) -> dict[str, Any] | str:
    """The column's categories, or the reason to leave it out."""
    found = cells.categories(name, rows, report=True)
    count, filled = len(found.keys), np.count_nonzero(found.codes >= 0)
    sample = found.names[:: max(1, count // 200)]
    if not count:
        return "is empty"
    if declared:
        return {"categories": found.keys}
    if sum(bool(_DATE.match(text)) for text in sample) * 2 > len(sample):
        return "holds dates or times; turn them into numbers, or list it under `categorical`"
    if count > MANY_VALUES and all(map(_QUANTITY.fullmatch, sample)):
        row = rows[np.argmax(found.codes >= 0)]
        raise DstormError(
            f"{cells.table.where(row)}: the column '{name}' holds amounts such as "
            f"{cells.text(name, row)!r}; write them as plain numbers{_OR_DECLARE}"
        )
    if count == filled >= MANY_VALUES // 2 or (count > MANY_VALUES and count * 2 > filled):
        return "looks like a row id or free text; list it under `categorical` to use it"
    return {"categories": found.keys}
