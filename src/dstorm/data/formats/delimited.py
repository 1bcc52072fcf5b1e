"""CSV and TSV, as programs write them and as spreadsheets save them."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dstorm.base.errors import DstormError
from dstorm.base.io.text import tidy
from dstorm.data.data_settings import DataSettings
from dstorm.data.formats.csv_arrow import TOTAL, Body
from dstorm.data.formats.decimals import decimal_mark
from dstorm.data.formats.sniffing import (
    Layout,
    Row,
    filled,
    find_layouts,
    is_plain,
    split_lines,
    split_rows,
)
from dstorm.data.notation import NUMBER, name_key
from dstorm.data.raw_table import Column, Parsed, Table, check_distinct, check_size

_CHUNK_VALUES = 2**19


class _Ragged(DstormError):
    """A row has more or fewer cells than the first."""


def read_delimited(
    source: str,
    text: str,
    settings: DataSettings,
    note: Callable[[str], object],
    like: dict[str, Any] | None,
    labelled: bool,
) -> Table:
    """The header is the line that names the target or the known columns."""
    best, *others = find_layouts(source, text, settings, like)
    ragged = []
    for layout in chain([best], (one for one in others if one.may_replace(best))):
        notes: list[str] = []
        try:
            table = _read(source, text, layout, settings, notes.append, like, labelled)
        except _Ragged as fault:
            ragged.append(fault)
            continue
        for line in notes:
            note(line)
        return table
    raise ragged[0]


def _read(
    source: str,
    text: str,
    layout: Layout,
    settings: DataSettings,
    note: Callable[[str], object],
    like: dict[str, Any] | None,
    labelled: bool,
) -> Table:
    start, first = layout.first
    if layout.has_header:
        names = [_name(cell, place) for place, cell in enumerate(first, 1)]
    else:
        names = [str(place) for place in range(1, len(first) + 1)]
    if layout.is_guess:
        role = "the header" if layout.has_header else "data, and numbered the columns from 1"
        note(f"{source}: took line {start} as {role}; `header_line` settles it")
    if title := next(
        (line for line in islice(split_lines(text), start - 1) if _has_words(line)), None
    ):
        note(f"{source}: skipped what stands above line {start}: {tidy(title)[:60]!r}")
    check_distinct(source, names)
    asked = {settings.target_column, *settings.drop, *settings.categorical}
    is_needless = layout.has_row_names and names[0] not in asked and not _is_known(names[0], like)
    if is_needless:
        note(f"{source}: left out the names of the rows, which stand under no heading")

    def table_of(lines: np.ndarray, columns: list[Column]) -> Table:
        named = {
            name: column
            for name, heading, column in zip(names, first, columns, strict=True)
            if heading.strip() or not _is_blank(column) or _is_known(name, like)
        }
        if is_needless:
            del named[names[0]]
        numbered = not layout.has_header
        table = Table(source, named, lines, numbered=numbered, delimiter=layout.delimiter)
        table.decimal = settings.decimal or decimal_mark(table, settings, like)
        return table

    top = start + layout.has_header
    if layout.is_even and layout.delimiter.isascii() and not any("\n" in cell for cell in first):
        offset = sum(map(len, islice(split_lines(text), top - 1)))
        header = first if layout.has_header else None
        body = Body(
            source, text, offset, layout.delimiter, len(first), header, settings.missing_values
        )
        numeric = _number_columns(names, layout, settings)
        if numeric and (columns := body.read(numeric, layout.rows)):
            with suppress(DstormError):  # the text of all rows may tell more
                table = table_of(top + np.arange(len(columns[0])), columns)
                if table.decimal == "." or text.find(".", offset) < 0:
                    return table
        if columns := body.read([], []):
            return table_of(top + np.arange(len(columns[0])), columns)
    rows = islice(split_rows(source, text, layout.delimiter, start), layout.has_header, None)
    return table_of(*_columns(source, _records(source, rows, layout, note, labelled), len(names)))


def _number_columns(names: list[str], layout: Layout, settings: DataSettings) -> list[int]:
    """Those with plain numbers in the sample. A target is text, since its spelling is needed."""
    missing = {"", *settings.missing_values}
    is_number = np.ones(len(names), bool)
    for cells in layout.rows:
        is_number &= [bool(is_plain(cell)) or cell in missing for cell in cells]
    spelled = {*settings.categorical, *settings.drop, settings.target_column}
    spelled = {name_key(name) for name in spelled if name}
    return [at for at in np.flatnonzero(is_number).tolist() if names[at].casefold() not in spelled]


def _is_blank(column: Column) -> bool:
    if isinstance(column, Parsed):
        return bool(np.isnan(column.values).all()) and _is_blank(column.text())
    return not pc.any(pc.not_equal(column, "")).as_py()


def _has_words(line: str) -> bool:
    return bool(re.search(r"\w", line))


def _is_known(name: str, like: dict[str, Any] | None) -> bool:
    return like is not None and name in like["columns"]


def _name(cell: str, place: int) -> str:
    name = tidy(cell)
    if place == 1:
        name = re.sub(r"^# ?(?=\w)", "", name)  # as NumPy writes a header
    return name if name and not name.startswith("Unnamed: ") else f"unnamed {place}"


def _records(
    source: str, rows: Iterator[Row], layout: Layout, note: Callable[[str], object], labelled: bool
) -> Iterator[Row]:
    """Rows of the header's width, less comments, repeated headers, and closing totals or notes."""
    header = layout.first[1]
    width = len(header)
    needed = max(place for place, cell in enumerate(header, 1) if cell.strip())
    seen: set[str] = set()  # a "total" that has occurred among the data is a category
    held: list[Row] = []  # rows that are data only if more data follows

    def fitted(row: Row) -> Row:
        number, cells = row
        if len(cells) < needed or any(map(str.strip, cells[width:])):
            raise _Ragged(
                f"{source}, line {number} has {len(cells)} cells, but line {layout.first[0]} has "
                f"{width}, split at {layout.delimiter!r}; mend the line, put quotes round a cell "
                "that holds the delimiter, or set `header_line` or `delimiter` (`space` takes any "
                "run of blanks and tabs)"
            )
        return number, cells[:width] + [""] * (width - len(cells))

    for row in rows:
        cells = row[1]
        lead = cells[0].strip() or next(cell for cell in map(str.strip, cells) if cell)
        is_remark = needed > 1 and filled(cells[:2]) < 2 and filled(cells) == 1
        if layout.has_header and cells == header:
            note(f"{source}: skipped a repeat of the header")
        elif lead.startswith("#") and (len(cells) < needed or (is_remark and lead[:2] == "# ")):
            continue
        elif (TOTAL.fullmatch(lead) and lead not in seen) or (
            is_remark and not NUMBER.fullmatch(lead) and (labelled or len(cells) < needed)
        ):
            held.append(row)
        else:
            yield from map(fitted, held)
            seen.update(cells[0].strip() for _, cells in held)
            held.clear()
            yield row if len(cells) == width else fitted(row)
    # Several rows called "total" are a category, not a sum.
    if sum(filled(cells) > 1 for _, cells in held) > 1:
        yield from map(fitted, held)
    elif held:
        start = layout.delimiter.join(held[0][1])[:60]
        note(f"{source}: skipped the total or remarks from line {held[0][0]} on: {start!r}")


def _columns(source: str, rows: Iterator[Row], width: int) -> tuple[np.ndarray, list[Column]]:
    """Line numbers and trimmed columns; in chunks, because Python's strings are large."""
    lines: list[int] = []
    chunks = []
    while batch := list(islice(rows, max(100, _CHUNK_VALUES // width))):
        lines += [number for number, _ in batch]
        check_size(source, len(lines), width)
        by_column = zip(*(cells for _, cells in batch), strict=True)
        chunks.append([pc.utf8_trim_whitespace(pa.array(c, pa.string())) for c in by_column])
    if not lines:
        raise DstormError(f"{source} has no rows below its header")
    return np.array(lines), [pa.chunked_array(parts) for parts in zip(*chunks, strict=True)]
