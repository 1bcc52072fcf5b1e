"""CSV that a spreadsheet can open without running anything in it."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dstorm.base.io.files import write_text

# Leading apostrophes count too, so that text which only looks escaped also comes back unchanged.
_FORMULA = re.compile(r"'*(\s*[=+\-@＝＋－＠]|[\t\r\n])")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def escape(text: str) -> str:
    """Put an apostrophe before what would be a formula. Numerals such as -1 and +1 are not."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def unescape(cell: str) -> str:
    """The inverse of `escape`."""
    return cell[1:] if cell.startswith("'") and escape(cell[1:]) == cell else cell


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return escape(value)
    is_missing = value is None or value != value  # only NaN differs from itself
    return "" if is_missing else str(value)


def csv_text(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """The table as CSV. None and NaN become empty cells."""
    lines = []
    for row in (header, *rows):
        # The writer quotes a bare carriage return only if its own line ending has one.
        line = io.StringIO()
        csv.writer(line, lineterminator="\r\n").writerow(map(_cell, row))
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write UTF-8 CSV, whole or not at all. None and NaN become empty cells."""
    write_text(path, csv_text(header, rows))
