"""A table, and its forms in CSV, Markdown and plain text. Cells hold text, never markup."""

import re
import shutil
import textwrap
from dataclasses import dataclass, field
from typing import Any, Literal

from dstorm.base.io.spreadsheet import csv_text
from dstorm.base.io.text import one_line

Mark = Literal["", "bold", "underlined", "missed", "missing"]
"""How a cell stands out. "missed" is a published value not reproduced; "missing" has no value."""


@dataclass(frozen=True)
class Cell:
    text: str
    detail: str = ""
    """An interval or a verdict: below the text where there is room, else after it."""
    mark: Mark = ""


@dataclass(frozen=True)
class Section:
    """The rows of one experiment or sweep."""

    name: str
    header: list[str] = field(default_factory=list)
    rows: list[list[Cell]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Table:
    """A table in two shapes: `sections` for people to read, and `records` for its CSV file."""

    title: str
    caption: str
    columns: list[str]
    """The keys of `records` that the CSV file has, in order."""
    sections: list[Section] = field(default_factory=list)
    records: list[dict[str, Any]] = field(default_factory=list)


def to_csv(table: Table) -> str:
    def rounded(value: Any) -> Any:
        # The last digits of a sum differ between machines, and these files are committed.
        return float(f"{value:.10g}") if isinstance(value, float) else value

    rows = [[rounded(record.get(key)) for key in table.columns] for record in table.records]
    return csv_text(table.columns, rows)


def _markdown(text: str) -> str:
    """The text with everything escaped that Markdown would read as markup."""
    return re.sub(r"([\\`*_<>|&~$#]|\](?=[(\[:]))", r"\\\1", one_line(text).strip())


def _markdown_item(text: str) -> str:
    """A list item, whose first characters could otherwise open a list of their own."""
    return "- " + re.sub(r"^(\d*)([-+.)\[])", r"\1\\\2", _markdown(text))


def to_markdown(table: Table) -> str:
    marks = {"bold": "**{}**", "missed": "**{}**", "underlined": "<ins>{}</ins>", "missing": "*{}*"}

    def cell_text(cell: Cell) -> str:
        text = marks.get(cell.mark, "{}").format(_markdown(cell.text))
        return f"{text} {_markdown(cell.detail)}".strip()

    blocks = [f"# {table.title}", _markdown(table.caption)]
    for section in table.sections:
        blocks.append(f"## {_markdown(section.name)}")
        if section.rows:
            alignments = [":--"] + ["--:"] * (len(section.header) - 1)
            lines = [map(_markdown, section.header), alignments]
            lines += [map(cell_text, row) for row in section.rows]
            blocks.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
        if section.notes:
            blocks.append("\n".join(map(_markdown_item, section.notes)))
    return "\n\n".join(blocks) + "\n"


def _text_columns(section: Section) -> list[list[str]]:
    """Each column's cells, padded to one width. The header has the section's name in the corner."""

    def cell_text(cell: Cell) -> str:
        mark = {"bold": " *", "underlined": " +"}.get(cell.mark, "  ")
        return one_line(f"{cell.text} {cell.detail}").strip() + mark

    header = [Cell(text) for text in (section.name, *section.header[1:])]
    columns: list[list[str]] = []
    for cells in zip(header, *section.rows, strict=True):
        texts = [cell_text(cell) for cell in cells]
        size = max(map(len, texts))
        columns.append([text.rjust(size) if columns else text.ljust(size) for text in texts])
    return columns


def _aligned_lines(section: Section, width: int) -> list[str]:
    """A section's rows as plain text. Columns that do not fit go below, with the names again."""
    names, *columns = _text_columns(section)
    parts = [names]
    for column in columns:
        if parts[-1] is not names and len(parts[-1][0]) + 1 + len(column[0]) > width:
            parts.append(names)
        parts[-1] = [f"{line} {text}" for line, text in zip(parts[-1], column, strict=True)]
    lines = []
    for part in parts:
        header, *rows = (line.rstrip() for line in part)
        lines += ["", header, "-" * len(header), *rows]
    return lines[1:]


def to_text(table: Table, width: int | None = None) -> str:
    """The table in lines of at most `width` characters, by default those of the terminal."""
    width = width or shutil.get_terminal_size().columns
    blocks = []
    for section in table.sections:
        lines = _aligned_lines(section, width) if section.rows else [one_line(section.name)]
        for note in section.notes:
            lines += textwrap.wrap(
                one_line(note), width, initial_indent="  ", subsequent_indent="    "
            )
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)
