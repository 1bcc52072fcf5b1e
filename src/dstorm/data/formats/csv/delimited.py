"""Reading delimited text, as programs write it and as spreadsheets save it.

A clean table goes to the fast reader of `arrow.py`. The careful reader here takes any other.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dstorm.base.errors import DstormError
from dstorm.base.io.text import tidy
from dstorm.data.data_settings import DataSettings
from dstorm.data.formats.csv.arrow import TOTAL, Body
from dstorm.data.formats.csv.decimals import decimal_mark
from dstorm.data.formats.csv.rows import Row, count_filled, split_lines, split_rows
from dstorm.data.formats.csv.sniffing import Layout, find_layouts
from dstorm.data.formats.data_file import DataFile
from dstorm.data.notation import NUMBER, PLAIN_NUMBER, name_key
from dstorm.data.raw_table import Column, ParsedColumn, Table, check_distinct, check_size

_CHUNK_VALUES = 2**19


class _RaggedRow(DstormError):
    """A row has more or fewer cells than the first."""


def read_delimited(text: str, file: DataFile) -> Table:
    """The table in its likeliest layout; or, if that leaves a ragged row, in a rival layout."""
    best, *others = find_layouts(text, file)
    rivals = (layout for layout in others if layout.may_replace(best))
    faults = []
    for layout in chain([best], rivals):
        notes: list[str] = []  # only those of the layout that succeeds are passed on
        try:
            table = _read(text, layout, replace(file, note=notes.append))
        except _RaggedRow as fault:
            faults.append(fault)
            continue
        for note in notes:
            file.note(note)
        return table
    raise faults[0]


def _read(text: str, layout: Layout, file: DataFile) -> Table:
    names = _column_names(layout)
    _note_skipped_and_guessed(text, layout, file)
    check_distinct(file.name, names)
    if _leaves_out_row_names(layout, names, file):
        file.note(f"{file.name}: left out the names of the rows, which stand under no heading")
    table = _read_with_arrow(text, layout, names, file)
    if table is not None:
        return table
    rows = split_rows(file.name, text, layout.delimiter, layout.first_line)
    if layout.has_header:
        rows = islice(rows, 1, None)
    lines, columns = _as_columns(file.name, _data_rows(rows, layout, file), len(names))
    return _table(lines, columns, layout, names, file)


def _column_names(layout: Layout) -> list[str]:
    if not layout.has_header:
        return [str(place) for place in range(1, layout.width + 1)]
    names = list(map(tidy, layout.first_cells))
    names[0] = re.sub(r"^# ?(?=\w)", "", names[0])  # as NumPy writes a header
    return [
        name if name and not name.startswith("Unnamed: ") else f"unnamed {place}"
        for place, name in enumerate(names, 1)
    ]


def _note_skipped_and_guessed(text: str, layout: Layout, file: DataFile) -> None:
    start = layout.first_line
    if layout.is_guess:
        role = "the header" if layout.has_header else "data, and numbered the columns from 1"
        file.note(f"{file.name}: took line {start} as {role}; `header_line` settles it")
    above = islice(split_lines(text), start - 1)
    title = next((line for line in above if re.search(r"\w", line)), None)
    if title:
        file.note(f"{file.name}: skipped what stands above line {start}: {tidy(title)[:60]!r}")


def _leaves_out_row_names(layout: Layout, names: list[str], file: DataFile) -> bool:
    settings = file.settings
    asked = {settings.target_column, *settings.drop, *settings.categorical}
    return layout.has_row_names and names[0] not in asked and not _was_in_training(names[0], file)


def _was_in_training(name: str, file: DataFile) -> bool:
    return file.preparation is not None and name in file.preparation.file.columns


def _table(
    lines: np.ndarray, columns: list[Column], layout: Layout, names: list[str], file: DataFile
) -> Table:
    """The table of these columns, less needless ones, and with its decimal mark."""
    named = {
        name: column
        for name, heading, column in zip(names, layout.first_cells, columns, strict=True)
        if heading.strip() or not _is_blank(column) or _was_in_training(name, file)
    }
    if _leaves_out_row_names(layout, names, file):
        del named[names[0]]
    numbered = not layout.has_header
    table = Table(file.name, named, lines, numbered=numbered, delimiter=layout.delimiter)
    table.decimal = file.settings.decimal or decimal_mark(table, file)
    return table


def _read_with_arrow(text: str, layout: Layout, names: list[str], file: DataFile) -> Table | None:
    """None if the table needs the careful reader."""
    spans_lines = any("\n" in cell for cell in layout.first_cells)
    if not layout.is_even or not layout.delimiter.isascii() or spans_lines:
        return None
    top = layout.first_line + 1 if layout.has_header else layout.first_line
    body = Body(
        source=file.name,
        text=text,
        start=sum(map(len, islice(split_lines(text), top - 1))),
        delimiter=layout.delimiter,
        width=layout.width,
        header=layout.first_cells if layout.has_header else None,
        missing=file.settings.missing_values,
    )

    def table_of(columns: list[Column]) -> Table:
        return _table(top + np.arange(len(columns[0])), columns, layout, names, file)

    numeric = _number_columns(names, layout, file.settings)
    columns = body.read(numeric, layout.rows) if numeric else None
    if columns:
        with suppress(DstormError):  # the text of all rows may tell more about the decimal mark
            table = table_of(columns)
            # Arrow has taken every point for a decimal mark.
            if table.decimal == "." or text.find(".", body.start) < 0:
                return table
    columns = body.read(numeric=[], sample=[])
    return table_of(columns) if columns else None


def _number_columns(names: list[str], layout: Layout, settings: DataSettings) -> list[int]:
    """The places of the columns whose sample is plain numbers, unless their spelling is needed."""
    missing = {"", *settings.missing_values}
    is_number = np.ones(len(names), bool)
    is_plain = PLAIN_NUMBER.fullmatch
    for cells in layout.rows:
        is_number &= [bool(is_plain(cell)) or cell in missing for cell in cells]
    spelled = {*settings.categorical, *settings.drop, settings.target_column}
    spelled = {name_key(name) for name in spelled if name}
    return [at for at in np.flatnonzero(is_number).tolist() if names[at].casefold() not in spelled]


def _is_blank(column: Column) -> bool:
    if isinstance(column, ParsedColumn):
        return bool(np.isnan(column.values).all()) and _is_blank(column.text())
    return not pc.any(pc.not_equal(column, "")).as_py()


def _data_rows(rows: Iterator[Row], layout: Layout, file: DataFile) -> Iterator[Row]:
    """Rows of the header's width, less comments, repeated headers, and closing totals or notes."""
    source = file.name
    header = layout.first_cells
    width = layout.width
    needed = max(place for place, cell in enumerate(header, 1) if cell.strip())
    seen: set[str] = set()  # a "total" that has occurred among the data is a category
    held: list[Row] = []  # rows that are data only if more data follows

    def padded(row: Row) -> Row:
        number, cells = row
        if len(cells) < needed or any(map(str.strip, cells[width:])):
            raise _RaggedRow(
                f"{source}, line {number} has {len(cells)} cells, but line {layout.first_line} has "
                f"{width}, split at {layout.delimiter!r}; mend the line, put quotes round a cell "
                "that holds the delimiter, or set `header_line` or `delimiter` (`space` takes any "
                "run of blanks and tabs)"
            )
        return number, cells[:width] + [""] * (width - len(cells))

    for row in rows:
        _, cells = row
        lead = cells[0].strip() or next(cell for cell in map(str.strip, cells) if cell)
        is_short = len(cells) < needed
        is_lone_cell = needed > 1 and count_filled(cells[:2]) < 2 and count_filled(cells) == 1
        is_remark = is_lone_cell and not NUMBER.fullmatch(lead) and (file.part or is_short)
        is_total = TOTAL.fullmatch(lead) and lead not in seen
        if layout.has_header and cells == header:
            file.note(f"{source}: skipped a repeat of the header")
        elif lead.startswith("#") and (is_short or (is_lone_cell and lead.startswith("# "))):
            continue
        elif is_total or is_remark:
            held.append(row)
        else:
            yield from map(padded, held)
            seen.update(cells[0].strip() for _, cells in held)
            held.clear()
            yield row if len(cells) == width else padded(row)
    # Several rows called "total" are a category, not a sum.
    if sum(count_filled(cells) > 1 for _, cells in held) > 1:
        yield from map(padded, held)
    elif held:
        number, cells = held[0]
        start = layout.delimiter.join(cells)[:60]
        file.note(f"{source}: skipped the total or remarks from line {number} on: {start!r}")


def _as_columns(source: str, rows: Iterator[Row], width: int) -> tuple[np.ndarray, list[Column]]:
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
