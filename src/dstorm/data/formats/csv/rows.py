"""Splitting delimited text into lines, rows and cells."""

import csv
import re
from collections.abc import Iterator
from itertools import islice, tee

from dstorm.base.errors import DstormError
from dstorm.base.io.text import pieces

Row = tuple[int, list[str]]
"""A line number and the cells that start there."""


def split_lines(text: str) -> Iterator[str]:
    return pieces(text, 0)


def split_rows(source: str, text: str, delimiter: str, start: int = 1) -> Iterator[Row]:
    """The rows that are not blank, from line `start` on. A quoted cell may span lines."""
    lines: Iterator[str] = islice(split_lines(text), start - 1, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines, raw_lines = tee(lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = start
    try:
        for cells in reader:
            raw = list(islice(raw_lines, start + reader.line_num - number))
            if len(raw) > 1:
                # A quote that is never closed swallows the next rows. Only a strict reader objects.
                tight = (re.sub(r'" +', '"', line) if delimiter != " " else line for line in raw)
                list(csv.reader(tight, delimiter=delimiter, skipinitialspace=True, strict=True))
            if any(map(str.strip, cells)):
                yield number, cells
            number += len(raw)
    except csv.Error:
        raise DstormError(f"{source}, line {number} opens a quote that is not closed") from None


def count_filled(cells: list[str]) -> int:
    return sum(map(bool, map(str.strip, cells)))
