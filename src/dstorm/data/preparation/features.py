"""Deciding, from the training rows alone, what each column becomes."""

import re
from typing import Any

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.columns import Categories, Cells, listing
from dstorm.data.notation import NUMBER, is_number
from dstorm.data.raw_table import is_text, text_column

MANY_VALUES = 20
_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid|key|index|idx|row|no|nr|number|unnamed)(\W*\d*$|_*$)|^#$"
    r"|^(row|line|case|obs(ervation)?|rec(ord)?|sample|seq(uence)?|serial|instan(t|ce)|s[lr]?)"
    r"[\W_]*(id|index|n[or]?|num(ber)?|names?)?\W*$|^(num|n[°º]|№)$)"
    r"|[a-z](I[dD]|N[or]|Num(ber)?|Index)$"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.]) ?\d\d?\1 ?\d{{2,4}}\b|\d{{4}}-\d\d-\d\d|\d\d?:\d\d\b"
    rf"|\d\d?[-. ]+{_MONTH}[-., ]+\d\d|{_MONTH}\.? \d\d?,? \d{{4}}",
    re.IGNORECASE,
)
_QUANTITY = re.compile(r"[-+－<>~]? ?\d[\d.,．]* ?[^\d\s]{0,8}|[A-Za-z]{1,3} \d+[.,][\d.,]+")
_AMOUNT = re.compile(r"[-+－<>~≤≥]? ?(?:0|[1-9]\d*)(?:,\d{3})*([.,．]\d+)?( ?)([^\d\s]{0,8})")
_OPEN_LEVEL = re.compile(r"\d+ ?(\+|-?(or )?(more|plus))|[<>≤≥]=? ?\d+", re.IGNORECASE)
OR_DECLARE = "; or list the column under `categorical` or `drop`"
_IS_CODES = "holds ids or codes; list it under `categorical` to use it"

Fit = dict[str, Any] | str
"""What a column becomes, or the reason to leave it out."""


def fit_features(cells: Cells, names: list[str], rows: np.ndarray) -> list[dict[str, Any]]:
    """For each usable column its `name`, and either its `categories` or its `mean` and `std`."""
    table = cells.table
    asked = {table.find(name, "categorical") for name in cells.settings.categorical}
    declared = asked | table.categorical | table.texts
    plain = _fit_plain(
        cells, [n for n in names if n not in declared and not is_text(table.columns[n])], rows
    )
    features: list[dict[str, Any]] = []
    for name in names:
        if name in declared:
            feature = _fit_categories(cells, name, rows, name in asked)
        else:
            feature = plain.get(name) or _fit_undeclared(cells, name, rows)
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


def _fit_plain(cells: Cells, names: list[str], rows: np.ndarray) -> dict[str, Fit]:
    """Many columns at once: those of numbers that have no gaps, and cannot be ids."""
    fits: dict[str, Fit] = {}
    for some, values in cells.blocks(names, rows, OR_DECLARE):
        start = np.sort(values[:, :100])
        may_be_id = (start == start.round()).all(1) & (np.diff(start) > 0).all(1)
        means, stds = values.mean(1), np.where(np.ptp(values, 1) > 0, values.std(1), 1)
        is_plain = ~np.isnan(means) & ~may_be_id
        fits |= {
            name: {"mean": mean, "std": std}
            for name, mean, std, plain in zip(
                some, means.tolist(), stds.tolist(), is_plain.tolist(), strict=True
            )
            if plain
        }
    return fits


def _fit_undeclared(cells: Cells, name: str, rows: np.ndarray) -> Fit:
    """Words beside numbers are categories or codes if they look it, and otherwise faults."""
    values, texts = cells.parse(name, rows)
    numbers = values[~np.isnan(values)]
    if len(texts):
        words, distinct = cells.categories(name, texts), np.unique(numbers)
        other_mark = "." if cells.table.decimal == "," else ","
        if not is_number(text_column(words.names), other_mark).all():
            few = len(distinct) <= MANY_VALUES // 2
            if len(texts) >= len(numbers) and (few or len(distinct) * 4 < len(words.names)):
                return _fit_categories(cells, name, rows, False)
            if (distinct == distinct.round()).all():
                if few and _are_levels(words, len(rows)):
                    return _fit_categories(cells, name, rows, False)
                if _are_codes(name, words.names):
                    return _IS_CODES
    cells.check_numbers(name, rows, values, texts, OR_DECLARE)
    return _fit_numbers(cells, name, numbers)


def _are_levels(words: Categories, rows: int) -> bool:
    """Such as `5more`, or a word that recurs. A slip of the hand does neither."""
    often = np.bincount(words.codes) >= max(2, rows // 100)
    return len(words.names) <= MANY_VALUES // 2 and all(
        _OPEN_LEVEL.fullmatch(word)
        or (recurs and word[0].isalnum() and not _AMOUNT.fullmatch(word))
        for word, recurs in zip(words.names, often, strict=True)
    )


def _are_codes(name: str, words: list[str]) -> bool:
    """Whether texts with digits name things. Amounts would be numbers with a few units."""
    coded = [word for word in words if re.match(r"(?!#DIV).*\d", word) and not _DATE.match(word)]
    if len(coded) * 2 <= len(words):
        return False
    if _ID_NAME.search(name) or re.search(r"code|ticket|zip", name, re.IGNORECASE):
        return True
    amounts = [found for word in coded if (found := _AMOUNT.fullmatch(word))]
    if len(amounts) * 2 <= len(coded):
        return len(coded) > 1
    if any(found[1] or found[2] for found in amounts):  # a fraction, or a blank before the unit
        return False
    is_stamped = len({len(word) for word in coded}) == 1 and len(coded[0]) > 5 < len(coded)
    return is_stamped or len({found[3] for found in amounts}) > 3


def _fit_numbers(cells: Cells, name: str, values: np.ndarray) -> Fit:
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


def _fit_categories(cells: Cells, name: str, rows: np.ndarray, asked: bool) -> Fit:
    table, found = cells.table, cells.categories(name, rows, report=True)
    count, filled = len(found.keys), np.count_nonzero(found.codes >= 0)
    sample = found.names[:: max(1, count // 200)]
    if not count:
        return "is empty"
    is_unique = count == filled >= MANY_VALUES // 2
    if asked or (name in table.categorical and not is_unique):
        return {"categories": found.keys}
    if sum(bool(_DATE.match(text)) for text in sample) * 2 > len(sample):
        return "holds dates or times; turn them into numbers, or list it under `categorical`"
    if name in table.texts and all(map(NUMBER.fullmatch, sample)):
        cells.note(
            f"{table.source}: '{name}' is declared as text, so its values, such as {sample[0]!r},"
            " are not read as numbers; if they are amounts, store them as numbers"
        )
    elif count > MANY_VALUES and all(map(_QUANTITY.fullmatch, sample)):
        if name in table.categorical or _are_codes(name, sample):
            return _IS_CODES
        if name in table.texts:
            return "is declared as text; store amounts as numbers, or list it under `categorical`"
        row = rows[np.argmax(found.codes >= 0)]
        raise DstormError(
            f"{table.where(row)}: the column '{name}' holds amounts such as "
            f"{cells.text(name, row)!r}; write them as plain numbers{OR_DECLARE}"
        )
    if is_unique or (count > MANY_VALUES and count * 2 > filled):
        return "looks like a row id or free text; list it under `categorical` to use it"
    return {"categories": found.keys}
