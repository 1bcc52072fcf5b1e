"""Splitting a graph's text file into rows of cells, whatever its delimiter and comments."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

from dstorm.base.errors import DstormError
from dstorm.base.io.text import tidy
from dstorm.graphs.edge_list import parse_number

MAX_FILE_BYTES = 512 * 2**20
NUMPY_MAGIC = b"\x93NUMPY"

_COMMENT = re.compile(
    # A whole line. Neither #3 nor a spreadsheet's #N/A or #REF! starts a comment.
    r'^"?\s*(#(?!\d|N/A|[A-Z/0]+[!?])|%|//|```|sep=).*'
    r"|\s(#|//)\s.*"  # after a space
    r"|(?<=\d) *#[^\d,;\t]*$"  # straight after a number
)
_ARROW = re.compile(r"\s*(?:<?-+>|--|→|↔)\s*|\s+[-–]\s+")
_DASHED_PAIR = re.compile(r"\d+[-–]\d+")
_ATTRIBUTES = re.compile(r"\{(?:.*['\"]weight['\"]: *(?:np\.\w+\()?([^,)}]+))?.*\}\s*$")
"""networkx ends an edge with a dict, such as {'weight': 0.5}. The group is the weight."""
_SPACED_NUMBERS = re.compile(r"([-\d]+(,\d+)? +)+[-\d]+(,\d+)?")
"""A line such as `1 2 0,5`, whose commas are decimal marks."""
_LINES_SAMPLED = 200


class Row(NamedTuple):
    line: int
    """Its number in the file, from 1."""
    cells: list[str]


def without_comment(line: str) -> str:
    might_have_one = any(mark in line for mark in "#%/`=")  # far quicker than the pattern
    return _COMMENT.sub("", line) if might_have_one else line


def matrix_entry(cell: str) -> float:
    """A blank is 0, as in a spreadsheet, and what is no number is NaN."""
    if cell in ("", "-", "–"):
        return 0.0
    value = parse_number(cell)
    return math.nan if value is None else value


def split_rows(text: str, path: Path, *, are_edges: bool) -> list[Row]:
    """The cells of each line that has any, without comments or empty columns at the sides."""
    if re.match(r"\s*(array\()?[\[(]", text):
        text = _unnested(text)
    lines = [without_comment(line) for line in text.split("\n")]
    if are_edges:
        lines = [_ATTRIBUTES.sub(lambda found: found[1] or "", line) for line in lines]
    delimiter = _delimiter([line for line in lines if line.strip()][-_LINES_SAMPLED:])
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            cells = _split_line(line, delimiter, are_edges)
        except csv.Error as error:
            raise DstormError(f"{path}, line {number} cannot be read: {error}") from None
        cells = [cell if cell.isascii() and " " not in cell else tidy(cell) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    margin = min((_leading_blanks(cells) for _, cells in rows), default=0)
    return [Row(number, cells[margin:]) for number, cells in rows]


def _leading_blanks(cells: list[str]) -> int:
    return next(at for at, cell in enumerate(cells) if cell)


def _unnested(text: str) -> str:
    """Nested lists, as Python, JSON or NumPy print them, with each inner list as one line."""
    text = re.sub(r"(?<![\])])\n", " ", text)  # a long list was wrapped
    text = re.sub(r"[\])]\s*,?\s*[\[(]", "\n", text)
    return re.sub(r"array\(|[\[\]()']", "", text)


def _split_line(line: str, delimiter: str, is_edge: bool) -> list[str]:
    if delimiter == " " or (delimiter == "\t" and "\t" not in line):
        line = " ".join(line.split()).removesuffix(";")
        delimiter = " "
        if is_edge and (_ARROW.search(line) or _DASHED_PAIR.fullmatch(line)):
            line = re.sub(_ARROW if _ARROW.search(line) else "[-–]", "\t", line)
            delimiter = "\t"
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str]) -> str:
    """The first mark that most lines have. A comma comes last, since it may be a decimal mark."""
    unquoted = [re.sub(r'"[^"]*"', "x", line.strip()) for line in lines]
    for mark in "\t;|,":
        if 2 * sum(mark in line.rstrip(";") for line in unquoted) > len(unquoted):
            return " " if all(map(_SPACED_NUMBERS.fullmatch, unquoted)) else mark
    return " "
