"""Finding the delimiter and the header of a text table."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import filterfalse, islice, tee
from typing import Any

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.io.text import pieces
from dstorm.data.data_settings import DataSettings
from dstorm.data.notation import NUMBER, is_number, name_key
from dstorm.data.raw_table import text_column

# A comma comes late, since it also occurs within numbers and text.
_DELIMITERS = "\t;|, "
_SAMPLE_ROWS, _FEW_ROWS, _SAMPLE_CELLS = 100, 2, 50_000

is_plain = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?").fullmatch

Row = tuple[int, list[str]]
"""A line number and the cells that start there."""


@dataclass
class Layout:
    delimiter: str
    first: Row
    """The header, or else the first row of data."""
    has_header: bool
    is_guess: bool
    """Whether neither a setting nor a known column name shows where the header is."""
    fit: tuple[bool, bool, float]
    """How well the delimiter explains the file; more is better."""
    rows: list[list[str]]
    """The sample's rows of data."""
    has_row_names: bool

    @property
    def is_even(self) -> bool:
        width = len(self.first[1])
        return width > 1 and {len(cells) for cells in self.rows} == {width}

    @cached_property
    def numbers(self) -> int:
        """How many cells of the last sampled row are numbers."""
        cells = text_column([self.first[1], *self.rows][-1])
        return int((is_number(cells, ".") | is_number(cells, ",")).sum())

    def may_replace(self, other: "Layout") -> bool:
        """Tabs may be blanks like any other. Any other rival must show more numbers."""
        as_blanks = (other.delimiter, self.delimiter) == ("\t", " ")
        return self.is_even and self.numbers + as_blanks > other.numbers


def split_lines(text: str) -> Iterator[str]:
    return pieces(text, 0)


def split_rows(source: str, text: str, delimiter: str, start: int = 1) -> Iterator[Row]:
    """The rows that are not blank, from the line `start` on."""
    lines: Iterator[str] = islice(split_lines(text), start - 1, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines, again = tee(lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = start
    try:
        for cells in reader:
            raw = list(islice(again, start + reader.line_num - number))
            if len(raw) > 1:
                # A quote that is never closed swallows the next rows. Only a strict reader objects.
                tight = (re.sub(r'" +', '"', line) if delimiter != " " else line for line in raw)
                list(csv.reader(tight, delimiter=delimiter, skipinitialspace=True, strict=True))
            if any(map(str.strip, cells)):
                yield number, cells
            number += len(raw)
    except csv.Error:
        raise DstormError(f"{source}, line {number} opens a quote that is not closed") from None


def find_layouts(
    source: str, text: str, settings: DataSettings, like: dict[str, Any] | None
) -> list[Layout]:
    """The best comes first. `like` is the preparation fitted to the training file."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    given = settings.delimiter or (declared and declared[1])
    start = settings.header_line or (2 if declared else 1)
    layouts, faults = [], []
    for delimiter in given or dict.fromkeys(_DELIMITERS + ((like and like["delimiter"]) or "")):
        sample: list[Row] = []
        cells = 0
        try:
            for row in islice(split_rows(source, text, delimiter, start), _SAMPLE_ROWS):
                sample.append(row)
                cells += len(row[1])
                if cells > max(_SAMPLE_CELLS, _FEW_ROWS * len(row[1])) and len(row[1]) > 1:
                    break
        except DstormError as fault:
            faults.append(fault)
        if sample:
            last = next(islice(split_lines(text), sample[-1][0] - 1, None))
            layouts.append(_layout(delimiter, sample, last.startswith('"'), settings, like))
    if not layouts:
        raise faults[0] if faults else DstormError(f"{source} has no rows from line {start} on")
    layouts.sort(key=lambda layout: layout.fit, reverse=True)
    # A stray character may split the rows evenly too, but not into the columns that are needed.
    if not _has_needed(layouts[0], settings, like):
        rivals = [one for one in layouts[1:] if _has_needed(one, settings, like)]
        layouts = [one for one in rivals if one.may_replace(layouts[0])][:1] + layouts
    return layouts


def _has_needed(layout: Layout, settings: DataSettings, like: dict[str, Any] | None) -> bool:
    """Whether it can give the columns that are known by their number."""
    width, target = len(layout.first[1]), settings.target_column or ""
    if like:
        return not like["numbered"] or width >= len(like["features"])
    if layout.has_header:
        return not target.isdecimal() or target in map(str.strip, layout.first[1])
    return not target.isdecimal() or int(target) <= width


def _layout(
    delimiter: str,
    sample: list[Row],
    quoted: bool,
    settings: DataSettings,
    like: dict[str, Any] | None,
) -> Layout:
    """`quoted` says whether the rows start with a quote."""
    widths = Counter(len(cells) for _, cells in sample)
    usual = max(widths, key=lambda width: (widths[width], width))

    def fullness(row: Row) -> tuple[bool, bool]:
        return filled(row[1]) * 2 > usual, len(row[1]) >= usual

    named = _named_rows(sample, settings, like) if settings.header_line is None else []
    # A title may name the target too, but fills fewer cells.
    first = sample[0] if settings.header_line else max(named or sample, key=fullness)
    is_guess = settings.header_line is None and not named
    has_header = settings.header_line != 0
    if is_guess:
        holds_text = like and like["numbered"] and any("categories" in f for f in like["features"])
        has_header = not (holds_text or _has_numbers(first[1]) or _recurs(first, sample))
    if not has_header:
        # A first row with many empty cells is still data.
        first = next(row for row in sample if row is first or _is_sparse_data(row[1], usual))
    below = [cells for number, cells in sample if number >= first[0]]
    if row_names := has_header and _has_row_names(below, quoted):
        first[1].insert(0, "")
    regular = sum(len(cells) == len(first[1]) for cells in below)
    is_lone = like and len(like["features"]) == 1 and (named or delimiter == like["delimiter"])
    is_split = len(first[1]) > 1 or bool(is_lone)
    # Spaces occur in all kinds of text, so they must explain the file much better to be chosen.
    fit = (regular / len(below) + regular / len(sample)) * (0.8 if delimiter == " " else 1)
    score = is_split, bool(named), fit
    return Layout(delimiter, first, has_header, is_guess, score, below[has_header:], row_names)


def _named_rows(
    sample: list[Row], settings: DataSettings, like: dict[str, Any] | None
) -> list[Row]:
    """The rows with a known column's name. Names that are numbers count only all together."""
    target = None if settings.unlabelled else settings.target_column  # a cell may say None
    names = like["columns"] if like else [target or ""]
    words = {name_key(name) for name in names if name and not NUMBER.fullmatch(name)}
    features = {f["name"] for f in like["features"]} if like and not like["numbered"] else None
    return [
        (number, cells)
        for number, cells in sample
        if (words and not words.isdisjoint(map(name_key, filterfalse(is_plain, cells))))
        or (features and features <= set(map(str.strip, cells)))
    ]


def filled(cells: list[str]) -> int:
    return sum(map(bool, map(str.strip, cells)))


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
    return sum(bool(cell.strip()) and cell in rest for cell, *rest in columns) * 2 > len(top)


def _has_row_names(table: list[list[str]], quoted: bool) -> bool:
    """Whether each row starts with a name of its own under no heading at all, as R writes them."""
    header, *rows = table
    if not all(len(cells) == len(header) + 1 and cells[0] and cells[-1] for cells in rows):
        return False
    # A header that lacks a name elsewhere looks the same, so R's quotes or numbering must show.
    names = [cells[0] for cells in rows]
    counts_up = all(map(str.isdecimal, names)) and np.all(np.diff([*map(int, names)]) == 1)
    return len(set(names)) == len(rows) > 3 and (quoted or bool(counts_up))


def _is_sparse_data(cells: list[str], width: int) -> bool:
    return len(cells) == width and _has_numbers(cells)
