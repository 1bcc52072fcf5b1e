"""A table, and its forms in CSV, Markdown and plain text. Cells hold text, never markup."""

import re
import textwrap
from dataclasses import dataclass, field
from typing import Any, Literal

from dstorm.base.io.spreadsheet import csv_text
from dstorm.base.io.text import one_line

Mark = Literal["", "bold", "underlined", "missed", "missing"]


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
    title: str
    caption: str
    columns: list[str]
    """The columns of the CSV form, which has one of `records` in each row."""
    sections: list[Section] = field(default_factory=list)
    records: list[dict[str, Any]] = field(default_factory=list)


def to_csv(table: Table) -> str:
    def rounded(value: Any) -> Any:
        # The last digits of a sum differ between machines, and these files are committed.
        return float(f"{value:.10g}") if isinstance(value, float) else value

    rows = [[rounded(record.get(key)) for key in table.columns] for record in table.records]
    return csv_text(table.columns, rows)


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_<>|&~$#]|\](?=[(\[:]))", r"\\\1", one_line(text).strip())


def _markdown_item(text: str) -> str:
    """A list item, whose first characters could otherwise open a list of their own."""
    return "- " + re.sub(r"^(\d*)([-+.)\[])", r"\1\\\2", _markdown(text))


def to_markdown(table: Table) -> str:
    marks = {"bold": "**{}**", "missed": "**{}**", "underlined": "<ins>{}</ins>", "missing": "*{}*"}

    def cell(one: Cell) -> str:
        text = marks.get(one.mark, "{}").format(_markdown(one.text))
        return f"{text} {_markdown(one.detail)}".strip()

    blocks = [f"# {table.title}", _markdown(table.caption)]
    for section in table.sections:
        blocks.append(f"## {_markdown(section.name)}")
        if section.rows:
            lines = [map(_markdown, section.header), [":--"] + ["--:"] * (len(section.header) - 1)]
            lines += [map(cell, row) for row in section.rows]
            blocks.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
        if section.notes:
            blocks.append("\n".join(map(_markdown_item, section.notes)))
    return "\n\n".join(blocks) + "\n"


def to_text(table: Table, width: int = 100) -> str:
    def cell(one: Cell) -> str:
        mark = {"bold": " *", "underlined": " +"}.get(one.mark, "  ")
        return one_line(f"{one.text} {one.detail}").strip() + mark

    blocks = []
    for section in table.sections:
        lines = [one_line(section.name)]
        if section.rows:
            rows = [[Cell(text) for text in (section.name, *section.header[1:])], *section.rows]
            texts = [[cell(one) for one in row] for row in rows]
            first, *others = (max(map(len, column)) for column in zip(*texts, strict=True))
            lines = [
                " ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]).rstrip()
                for row in texts
            ]
            lines.insert(1, "-" * len(lines[0]))
        for note in section.notes:
            lines += textwrap.wrap(
                one_line(note), width, initial_indent="  ", subsequent_indent="    "
            )
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)
