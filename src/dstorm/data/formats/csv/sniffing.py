"""Finding the delimiter and the header of a text table, from a sample of its rows."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import filterfalse, islice

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.fitted import CategoryFeature
from dstorm.data.formats.csv.rows import Row, count_filled, split_lines, split_rows
from dstorm.data.formats.data_file import DataFile
from dstorm.data.notation import NUMBER, PLAIN_NUMBER, is_number, name_key
from dstorm.data.raw_table import text_column

# A comma comes late, since it also occurs within numbers and text.
_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 50_000
"""A wide table's sample ends after this many cells, once it has more than `_FEW_ROWS` rows."""
_FEW_ROWS = 2
_SPACE_HANDICAP = 0.8
"""Spaces occur in all kinds of text, so they must explain the file much better to be chosen."""


@dataclass
class Layout:
    """How the table looks if it is split at one delimiter."""

    delimiter: str
    first_line: int
    """The line of the header, or else of the first row of data."""
    first_cells: list[str]
    has_header: bool
    is_guess: bool
    """Whether neither a setting nor a known column name shows where the header is."""
    score: tuple[bool, bool, float]
    """More is better: whether the rows split, whether a known name shows, how regular they are."""
    rows: list[list[str]]
    """The sample's rows of data."""
    has_row_names: bool

    @property
    def width(self) -> int:
        return len(self.first_cells)

    @property
    def is_even(self) -> bool:
        """Whether there are several columns, and each sampled row has them all."""
        return self.width > 1 and {len(cells) for cells in self.rows} == {self.width}

    @cached_property
    def numbers(self) -> int:
        """How many cells of the last sampled row are numbers."""
        cells = text_column(self.rows[-1] if self.rows else self.first_cells)
        return int((is_number(cells, ".") | is_number(cells, ",")).sum())

    def may_replace(self, other: "Layout") -> bool:
        """Whether to try this layout where `other` fails: it must be even, with more numbers."""
        if not self.is_even:
            return False
        if other.delimiter == "\t" and self.delimiter == " ":  # tabs may be blanks like any other
            return self.numbers >= other.numbers
        return self.numbers > other.numbers


def find_layouts(text: str, file: DataFile) -> list[Layout]:
    """A layout for each possible delimiter, with the best first."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)  # Excel's first line
    start = file.settings.header_line or (2 if declared else 1)
    layouts = []
    faults = []
    for delimiter in _possible_delimiters(file, declared[1] if declared else None):
        sample, fault = _sample(file.name, text, delimiter, start)
        if fault:
            faults.append(fault)
        if sample:
            last_number, _ = sample[-1]
            last_line = next(islice(split_lines(text), last_number - 1, None))
            layouts.append(_layout(delimiter, sample, file, quoted=last_line.startswith('"')))
    if not layouts:
        raise faults[0] if faults else DstormError(f"{file.name} has no rows from line {start} on")
    layouts.sort(key=lambda layout: layout.score, reverse=True)
    # A stray character may split the rows evenly too, but not into the columns that are needed.
    best, *others = layouts
    if not _has_needed_columns(best, file):
        for layout in others:
            if _has_needed_columns(layout, file) and layout.may_replace(best):
                return [layout, *layouts]
    return layouts


def _possible_delimiters(file: DataFile, declared: str | None) -> list[str]:
    if known := file.settings.delimiter or declared:
        return [known]
    of_training = file.preparation.file.delimiter if file.preparation else None
    return list(dict.fromkeys(_DELIMITERS + (of_training or "")))


def _sample(
    source: str, text: str, delimiter: str, start: int
) -> tuple[list[Row], DstormError | None]:
    """The first rows, and the fault that cut them short, if any."""
    sample = []
    total = 0
    try:
        for number, cells in islice(split_rows(source, text, delimiter, start), _SAMPLE_ROWS):
            sample.append((number, cells))
            total += len(cells)
            if total > max(_SAMPLE_CELLS, _FEW_ROWS * len(cells)) and len(cells) > 1:
                break
    except DstormError as fault:
        return sample, fault
    return sample, None


def _has_needed_columns(layout: Layout, file: DataFile) -> bool:
    """Whether the layout can give the columns that are known by their number."""
    if file.preparation:
        return not file.preparation.file.numbered or layout.width >= len(file.preparation.features)
    target = file.settings.target_column or ""
    if not target.isdecimal():
        return True
    if layout.has_header:
        return target in map(str.strip, layout.first_cells)
    return int(target) <= layout.width


def _layout(delimiter: str, sample: list[Row], file: DataFile, quoted: bool) -> Layout:
    """`quoted` says whether the rows start with a quote."""
    header_line = file.settings.header_line
    named = _rows_with_known_names(sample, file) if header_line is None else []
    is_guess = header_line is None and not named
    widths = Counter(len(cells) for _, cells in sample)
    usual = max(widths, key=lambda width: (widths[width], width))

    def fullness(row: Row) -> tuple[bool, bool]:
        _, cells = row
        return count_filled(cells) * 2 > usual, len(cells) >= usual

    # A title may name the target too, but fills fewer cells.
    first = sample[0] if header_line else max(named or sample, key=fullness)
    has_header = _looks_like_header(first, sample, file) if is_guess else header_line != 0
    if not has_header:
        # A first row with many empty cells is still data.
        first = next(row for row in sample if row is first or _is_data(row, usual))
    first_line, first_cells = first
    table = [cells for number, cells in sample if number >= first_line]
    has_row_names = has_header and _has_row_names(table, quoted)
    if has_row_names:
        first_cells.insert(0, "")

    regular = sum(len(cells) == len(first_cells) for cells in table)
    regularity = regular / len(table) + regular / len(sample)
    if delimiter == " ":
        regularity *= _SPACE_HANDICAP
    splits = len(first_cells) > 1
    if not splits and file.preparation and len(file.preparation.features) == 1:
        splits = bool(named) or delimiter == file.preparation.file.delimiter  # one column will do
    return Layout(
        delimiter=delimiter,
        first_line=first_line,
        first_cells=first_cells,
        has_header=has_header,
        is_guess=is_guess,
        score=(splits, bool(named), regularity),
        rows=table[1:] if has_header else table,
        has_row_names=has_row_names,
    )


def _rows_with_known_names(sample: list[Row], file: DataFile) -> list[Row]:
    """The rows with a known column's name. Names that are numbers count only all together."""
    names = []
    features = set()
    if file.preparation:
        names = file.preparation.file.columns
        if not file.preparation.file.numbered:
            features = set(file.preparation.feature_names)
    elif not file.settings.unlabelled:  # or a cell that says None would name the target `none`
        names = [file.settings.target_column or ""]
    words = {name_key(name) for name in names if name and not NUMBER.fullmatch(name)}

    def has_known_name(cells: list[str]) -> bool:
        texts = filterfalse(PLAIN_NUMBER.fullmatch, cells)
        if words and not words.isdisjoint(map(name_key, texts)):
            return True
        return bool(features) and features <= set(map(str.strip, cells))

    return [(number, cells) for number, cells in sample if has_known_name(cells)]


def _looks_like_header(row: Row, sample: list[Row], file: DataFile) -> bool:
    preparation = file.preparation
    features = preparation.features if preparation and preparation.file.numbered else []
    if any(isinstance(feature, CategoryFeature) for feature in features):
        return False  # the training file had no header either, and words among its data
    _, cells = row
    return not (_has_numbers(cells) or _recurs(row, sample))


def _has_numbers(cells: list[str]) -> bool:
    """Whether a row has numbers, other than the 0, 1, 2, … that pandas gives as a header."""
    numbers = [cell.strip() for cell in cells if NUMBER.fullmatch(cell.strip())]
    counts_up = len(numbers) > 2 and numbers == list(map(str, range(len(numbers))))
    return bool(numbers) and not counts_up


def _recurs(first: Row, sample: list[Row]) -> bool:
    """Whether most cells of a row occur again in their columns, as categories do and names not."""
    line, top = first
    below = [cells for number, cells in sample if number > line and cells != top]
    columns = zip(top, *(cells for cells in below if len(cells) == len(top)), strict=True)
    recurring = sum(bool(cell.strip()) and cell in rest for cell, *rest in columns)
    return recurring * 2 > len(top)


def _has_row_names(table: list[list[str]], quoted: bool) -> bool:
    """Whether each row starts with a name of its own under no heading at all, as R writes them."""
    header, *rows = table
    if not all(len(cells) == len(header) + 1 and cells[0] and cells[-1] for cells in rows):
        return False
    # A header that lacks a name elsewhere looks the same, so R's quotes or numbering must show.
    names = [cells[0] for cells in rows]
    counts_up = all(map(str.isdecimal, names)) and np.all(np.diff([*map(int, names)]) == 1)
    are_distinct = len(set(names)) == len(rows)
    return are_distinct and len(rows) > 3 and (quoted or bool(counts_up))


def _is_data(row: Row, width: int) -> bool:
    _, cells = row
    return len(cells) == width and _has_numbers(cells)
