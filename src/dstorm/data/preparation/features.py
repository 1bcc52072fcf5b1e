"""Deciding, from the training rows alone, what each column becomes."""

import re
from itertools import compress

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.cells import Categories, Cells
from dstorm.data.fitted import CategoryFeature, Feature, NumberFeature
from dstorm.data.notation import NUMBER, is_number
from dstorm.data.notes import listing
from dstorm.data.raw_table import is_text, text_column

MANY_VALUES = 20
"""More different values than this are no longer plainly categories or classes."""
_FEW_VALUES = MANY_VALUES // 2
_ID_SAMPLE_ROWS = 100
"""Most columns show within this many rows that they are no ids."""
_SAMPLE_CATEGORIES = 200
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
# Loosely, a number with a unit or a prefix: 12 kg, <5, EUR 3.50.
_QUANTITY = re.compile(r"[-+－<>~]? ?\d[\d.,．]* ?[^\d\s]{0,8}|[A-Za-z]{1,3} \d+[.,][\d.,]+")
# Strictly, a well-formed number and perhaps a unit.
_AMOUNT = re.compile(
    r"[-+－<>~≤≥]? ?(?:0|[1-9]\d*)(?:,\d{3})*"
    r"(?P<fraction>[.,．]\d+)?(?P<blank> ?)(?P<unit>[^\d\s]{0,8})"
)
# The last of a few levels: 3+, 5more, >4.
_OPEN_LEVEL = re.compile(r"\d+ ?(\+|-?(or )?(more|plus))|[<>≤≥]=? ?\d+", re.IGNORECASE)
OR_DECLARE = "; or list the column under `categorical` or `drop`"
_IS_CODES = "holds ids or codes; list it under `categorical` to use it"

Fit = Feature | str
"""What a column becomes, or the reason to leave it out."""


def fit_features(cells: Cells, names: list[str], rows: np.ndarray) -> list[Feature]:
    """A feature for each of these columns that is usable. The others get a note."""
    table = cells.table
    asked = {table.find(name, "categorical") for name in cells.settings.categorical}
    declared = asked | table.categorical | table.texts
    numeric = [name for name in names if name not in declared and not is_text(table.columns[name])]
    plain = _fit_plain_numbers(cells, numeric, rows)
    features = []
    for name in names:
        if name in declared:
            fit = _fit_categories(cells, name, rows, asked=name in asked)
        else:
            fit = plain.get(name) or _fit_undeclared(cells, name, rows)
        if isinstance(fit, str):
            cells.note(f"{table.source}: left out the column '{name}', which {fit}")
        else:
            features.append(fit)
    if not features:
        raise DstormError(f"{table.source} has no column that can serve as a feature")
    one_hot = [feature for feature in features if isinstance(feature, CategoryFeature)]
    if one_hot:
        sizes = (f"'{feature.name}' ({len(feature.categories)})" for feature in one_hot)
        cells.note(f"{table.source}: one feature for each category of {listing(sizes, 30)}")
    return features


def _fit_plain_numbers(cells: Cells, names: list[str], rows: np.ndarray) -> dict[str, Feature]:
    """The fast way, for many columns at once: those that have no gaps, and cannot be ids."""
    features: dict[str, Feature] = {}
    for block, values in cells.number_blocks(names, rows, OR_DECLARE):
        start = np.sort(values[:, :_ID_SAMPLE_ROWS])
        may_be_id = (start == start.round()).all(1) & (np.diff(start) > 0).all(1)
        means = values.mean(1)
        stds = np.where(np.ptp(values, 1) > 0, values.std(1), 1)
        is_plain = ~np.isnan(means) & ~may_be_id
        fitted = map(NumberFeature, block, means.tolist(), stds.tolist())
        features |= {feature.name: feature for feature in compress(fitted, is_plain.tolist())}
    return features


def _fit_undeclared(cells: Cells, name: str, rows: np.ndarray) -> Fit:
    """Words beside numbers are categories or codes if they look it, and otherwise faults."""
    values, text_rows = cells.parse(name, rows)
    numbers = values[~np.isnan(values)]
    if len(text_rows):
        words = cells.categories(name, text_rows)
        other_mark = "." if cells.table.decimal == "," else ","
        # Numbers with the wrong decimal mark are no words, but faults.
        if not is_number(text_column(words.names), other_mark).all():
            distinct = np.unique(numbers)
            few_numbers = len(distinct) <= _FEW_VALUES
            far_more_words = len(distinct) * 4 < len(words.names)
            if len(text_rows) >= len(numbers) and (few_numbers or far_more_words):
                return _fit_categories(cells, name, rows, asked=False)
            if (distinct == distinct.round()).all():
                if few_numbers and _are_levels(words, len(rows)):
                    return _fit_categories(cells, name, rows, asked=False)
                if _are_codes(name, words.names):
                    return _IS_CODES
    cells.check_numbers(name, rows, values, text_rows, OR_DECLARE)
    return _fit_numbers(cells, name, numbers)


def _are_levels(words: Categories, rows: int) -> bool:
    """Whether each word among numbers is like `5more`, or recurs. A typing error does neither."""
    often = np.bincount(words.codes) >= max(2, rows // 100)
    return len(words.names) <= _FEW_VALUES and all(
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
    amounts = list(filter(None, map(_AMOUNT.fullmatch, coded)))
    if len(amounts) * 2 <= len(coded):
        return len(coded) > 1
    if any(amount["fraction"] or amount["blank"] for amount in amounts):
        return False
    have_one_length = len({len(word) for word in coded}) == 1
    are_serial_numbers = have_one_length and len(coded[0]) > 5 and len(coded) > 5
    return are_serial_numbers or len({amount["unit"] for amount in amounts}) > 3


def _fit_numbers(cells: Cells, name: str, values: np.ndarray) -> Fit:
    if not len(values):
        if not cells.table.shape:  # which needs all its columns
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
    return NumberFeature(name, float(values.mean()), 1.0 if is_constant else float(values.std()))


def _looks_like_id(name: str, values: np.ndarray) -> bool:
    """Whether they are different whole numbers that are called an id, or that nearly count up."""
    start = values[:_ID_SAMPLE_ROWS]
    if len(values) < 4 or (start % 1).any() or len(np.unique(start)) < len(start):
        return False
    if (values % 1).any() or len(np.unique(values)) < len(values):
        return False
    counts_up = np.ptp(values) < 2 * len(values) or (np.diff(values) > 0).all()
    return bool(_ID_NAME.search(name) or (counts_up and len(values) >= _FEW_VALUES))


def _fit_categories(cells: Cells, name: str, rows: np.ndarray, asked: bool) -> Fit:
    """`asked` says that the study lists the column as `categorical`, which settles it."""
    table = cells.table
    found = cells.categories(name, rows, report=True)
    count = len(found.keys)
    filled = np.count_nonzero(found.codes >= 0)
    sample = found.names[:: max(1, count // _SAMPLE_CATEGORIES)]
    if not count:
        return "is empty"
    is_unique = count == filled and count >= _FEW_VALUES
    if asked or (name in table.categorical and not is_unique):
        return CategoryFeature(name, found.keys)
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
    return CategoryFeature(name, found.keys)
