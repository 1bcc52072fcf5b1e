"""Finding the delimiter and the header of a text table."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, tee
from typing import Any

from dstorm.base.errors import DstormError
from dstorm.data.data_settings import DataSettings
from dstorm.data.notation import NUMBER, name_key

# A comma comes late, since it also occurs within numbers and text.
_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 100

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


def split_lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))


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


def find_layout(
    source: str, text: str, settings: DataSettings, like: dict[str, Any] | None
) -> Layout:
    """The layout that fits best. `like` is the preparation fitted to the training file."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    given = settings.delimiter or (declared and declared[1])
    start = settings.header_line or (2 if declared else 1)
    layouts, faults = [], []
    for delimiter in given or _DELIMITERS + ((like and like["delimiter"]) or ""):
        sample: list[Row] = []
        try:
            sample.extend(islice(split_rows(source, text, delimiter, start), _SAMPLE_ROWS))
        except DstormError as fault:
            faults.append(fault)
        if sample:
            layouts.append(_layout(delimiter, sample, settings, like))
    if not layouts:
        raise faults[0] if faults else DstormError(f"{source} has no rows from line {start} on")
    return max(layouts, key=lambda layout: layout.fit)


def _layout(
    delimiter: str, sample: list[Row], settings: DataSettings, like: dict[str, Any] | None
) -> Layout:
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
        has_header = not (holds_text or _has_numbers(first[1]))
    if not has_header:
        # A first row with many empty cells is still data.
        first = next(row for row in sample if row is first or _is_sparse_data(row[1], usual))
    below = [cells for number, cells in sample if number >= first[0]]
    if has_header and _has_row_numbers(below):
        first[1].insert(0, "")
    regular = sum(len(cells) == len(first[1]) for cells in below)
    is_lone = like and len(like["features"]) == 1 and (named or delimiter == like["delimiter"])
    is_split = len(first[1]) > 1 or bool(is_lone)
    # Spaces occur in all kinds of text, so they must explain the file much better to be chosen.
    fit = (regular / len(below) + regular / len(sample)) * (0.8 if delimiter == " " else 1)
    return Layout(delimiter, first, has_header, is_guess, (is_split, bool(named), fit))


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
        if not words.isdisjoint(map(name_key, cells))
        or (features and features <= set(map(str.strip, cells)))
    ]


def filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _has_numbers(cells: list[str]) -> bool:
    """Whether a row has numbers, other than the 0, 1, 2, … that pandas gives as a header."""
    numbers = [cell.strip() for cell in cells if NUMBER.fullmatch(cell.strip())]
    counts_up = len(numbers) > 2 and numbers == list(map(str, range(len(numbers))))
    return bool(numbers) and not counts_up


def _has_row_numbers(table: list[list[str]]) -> bool:
    """Whether the rows start with 1, 2, 3, … under no heading at all, as R writes them."""
    header, *rows = table
    return len(rows) > 3 and all(
        cells[0] == str(number) and len(cells) == len(header) + 1 and cells[-1]
        for number, cells in enumerate(rows, 1)
    )


def _is_sparse_data(cells: list[str], width: int) -> bool:
    return len(cells) == width and _has_numbers(cells)
