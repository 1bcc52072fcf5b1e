"""ARFF, dense or sparse: the format of Weka and OpenML."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv
from scipy.sparse import csc_array

from dstorm.base.errors import DstormError
from dstorm.base.io.text import tidy
from dstorm.data.formats.data_file import DataFile
from dstorm.data.notation import fold, to_numbers
from dstorm.data.raw_table import (
    MIN_SPARSE_FEATURES,
    Column,
    SparseColumn,
    Table,
    check_distinct,
    check_size,
    text_column,
)

_CHUNK_VALUES = 2**22
_ATTRIBUTE = re.compile(
    r"""@attribute\s+(?:'((?:\\.|[^'\\])*)'|"((?:\\.|[^"\\])*)"|([^\s{]+))\s*(?P<type>\S.*)""",
    re.IGNORECASE,
)
_NUMBER_TYPES = ("numeric", "real", "integer")
_TYPES = (*_NUMBER_TYPES, "string", "date", "{")
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_VALUE = re.compile(rf"{_QUOTED}|[^\s,]+")

Rows = list[tuple[int, str]]
"""Each row's line number and text."""


def recognises(start: str) -> bool:
    declaration = r"^[ \t]*@(relation|attribute)\s"
    return "@" in start and bool(re.search(declaration, start, re.IGNORECASE | re.MULTILINE))


def from_text(text: str, file: DataFile) -> Table:
    """The last attribute is the target, as in Weka, unless the study or OpenML names another."""
    source = file.name
    content = _lines_with_content(text)
    names, kinds = _read_header(source, content)
    rows = list(content)
    if not rows:
        raise DstormError(f"{source} has no rows")
    levels = list(map(cache(_levels), kinds))
    if None in levels:
        at = levels.index(None)
        raise DstormError(f"{source}: cannot read the values of '{names[at]}': {kinds[at][:60]}")
    # A sparse row leaves out what is 0, which for a nominal attribute means its first value.
    defaults = [values[0] if values else "0" for values in levels]
    columns = None
    if len(names) >= MIN_SPARSE_FEATURES and all(line.startswith("{") for _, line in rows):
        is_number = [
            values == ["0", "1"] or kind.lower().startswith(_NUMBER_TYPES)
            for kind, values in zip(kinds, levels, strict=True)
        ]
        columns = _sparse_columns(source, rows, defaults, np.array(is_number))
    columns = columns or _text_columns(source, rows, defaults)
    lines = np.array([number for number, _ in rows])
    table = Table(source, dict(zip(names, columns, strict=True)), lines, target=names[-1])
    for name, kind, values, column in zip(names, kinds, levels, columns, strict=True):
        if values and not isinstance(column, SparseColumn):
            if not set(values) <= {"0", "1"}:  # which is one feature already
                table.declare_levels(name, values)
            _check_levels(table, name, values)
        elif kind.lower().startswith("string"):
            table.declare_text(name)
    return table


def _text_columns(source: str, rows: Rows, defaults: list[str]) -> list[Column]:
    """Each chunk of rows is read in the fastest way that takes it."""
    width = len(defaults)
    check_size(source, len(rows), width)
    step = max(100, _CHUNK_VALUES // width)
    chunks = []
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        chunk = _parse_with_arrow(some, width)
        if not chunk:
            some = [(number, _with_commas(line, width)) for number, line in some]
            chunk = _parse_with_arrow(some, width) or _parse_with_liac(source, some, defaults)
        chunks.append(chunk)
    return [pa.chunked_array(parts) for parts in zip(*chunks, strict=True)]


def _with_commas(line: str, width: int) -> str:
    """The row with single commas. Weka takes any run of commas and blanks for one separator."""
    if "%" in line:  # a comment at the end
        line = re.sub(rf"({_QUOTED})|\s+%\s*\w.*", lambda found: found[1] or "", line)
    if line.startswith("{") or re.sub(_QUOTED, "", line).count(",") == width - 1:
        return line
    values = _VALUE.findall(line)
    return ",".join(values) if len(values) == width else line


def _sparse_columns(
    source: str, rows: Rows, defaults: list[str], is_number: np.ndarray
) -> list[Column] | None:
    """The number columns stay sparse. None if they hold other text, which is named later."""
    width = len(defaults)
    places = []
    texts = []
    for entries in _decode_rows(source, rows, width, sparse=True):
        places.append(np.fromiter(entries, np.int32))
        texts.append(pa.array(entries.values(), pa.large_string()))
    row_of = np.repeat(np.arange(len(rows), dtype=np.int32), [*map(len, places)])
    column_of = np.concatenate(places)
    cells = pa.chunked_array([pa.concat_arrays(texts)])

    numeric = is_number[column_of]
    numbers = cells.filter(numeric)
    values = to_numbers(numbers, ".")
    if np.isnan(values).sum() > numbers.null_count:
        return None
    matrix = csc_array((values, (row_of[numeric], column_of[numeric])), shape=(len(rows), width))
    columns: list[Column] = [SparseColumn(matrix, index) for index in range(width)]

    textual = np.flatnonzero(~is_number)
    check_size(source, len(rows), len(textual))
    words = np.tile(np.array(defaults, object)[textual], (len(rows), 1))
    at = row_of[~numeric], np.searchsorted(textual, column_of[~numeric])
    words[at] = cells.filter(~numeric).to_pylist()
    for index, column in zip(textual, words.T, strict=True):
        columns[index] = text_column(column)
    return columns


def _lines_with_content(text: str) -> Iterator[tuple[int, str]]:
    lines = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1))
    return ((number, line) for number, line in lines if line and not line.startswith("%"))


def _read_header(source: str, content: Iterator[tuple[int, str]]) -> tuple[list[str], list[str]]:
    """Names and types. liac-arff would refuse dates, and tabs between a header's words."""
    names: list[str] = []
    kinds: list[str] = []
    for number, line in content:
        if line.lower().startswith("@data") and names:
            check_distinct(source, names)
            return names, kinds
        found = _ATTRIBUTE.match(line)
        if found and found["type"].lower().startswith(_TYPES):
            name = found[1] or found[2] or found[3] or ""  # in either kind of quotes, or bare
            names.append(re.sub(r"\\(.)", r"\1", name))
            kinds.append(found["type"])
        elif not line.lower().startswith("@relation"):
            raise DstormError(
                f"{source}, line {number}: expected `@attribute NAME TYPE`, with a numeric, "
                f"nominal, string or date type, or `@data`; found {line[:60]!r}"
            )
    raise DstormError(f"{source} is cut off or not an ARFF file: it has no `@data` line")


def _levels(kind: str) -> list[str] | None:
    """The values of a nominal type, and none of any other. None if they cannot be read."""
    if not kind.startswith("{"):
        return []
    import arff

    try:
        listed = kind[1 : kind.rindex("}")]
        if "," not in re.sub(_QUOTED, "", listed):
            listed = ",".join(_VALUE.findall(listed))
        declared = arff.loads(f"@relation r\n@attribute a {{{listed}}}\n@data")
        return [value for value in declared["attributes"][0][1] if value is not None]
    except (arff.ArffException, ValueError):
        return None


def _parse_with_arrow(rows: Rows, width: int) -> list[pa.Array] | None:
    """Many times faster than liac-arff. None unless the rows are dense and have no quotes."""
    body = "\n".join(line for _, line in rows).encode() + b"\n"
    if any(mark in body for mark in b"'\"{%"):
        return None
    types = dict.fromkeys(map(str, range(width)), pa.string())
    reading = csv.ReadOptions(column_names=list(types), block_size=len(body), use_threads=False)
    as_text = csv.ConvertOptions(column_types=types, null_values=["?"], strings_can_be_null=True)
    try:
        table = csv.read_csv(pa.BufferReader(body), reading, convert_options=as_text)
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    if b" " in body or b"\t" in body:
        trimmed = map(pc.utf8_trim_whitespace, columns)
        return [pc.if_else(pc.equal(column, "?"), None, column) for column in trimmed]
    return columns


def _parse_with_liac(source: str, rows: Rows, defaults: list[str]) -> list[pa.Array]:
    cells = np.tile(np.array(defaults, object), (len(rows), 1))
    for sparse in (False, True):
        places = [at for at, (_, line) in enumerate(rows) if line.startswith("{") == sparse]
        decoded = _decode_rows(source, [rows[at] for at in places], len(defaults), sparse)
        for place, values in zip(places, decoded, strict=True):
            if sparse:
                cells[place, list(values)] = list(values.values())
            else:
                cells[place] = values
    return [pa.array(column, pa.string()) for column in cells.T]


def _decode_rows(source: str, rows: Rows, width: int, sparse: bool) -> Iterator[Any]:
    """Each row's values, as text for the rules of any table: a list, or by index if `sparse`."""
    import arff

    header = ["@relation r", *(f"@attribute a{n} string" for n in range(width)), "@data"]
    lines = chain(header, (line for _, line in rows))
    decoded = arff.load(lines, return_type=arff.LOD_GEN if sparse else arff.DENSE_GEN)["data"]
    for number, line in rows:
        try:
            values = next(decoded)
            if sparse and min(values, default=0) < 0:
                raise IndexError
        except (arff.ArffException, ValueError, IndexError):
            raise DstormError(
                f"{source}, line {number} is not a row of {width} ARFF values: {line[:60]!r}"
            ) from None
        yield values


def _check_levels(table: Table, name: str, levels: list[str]) -> None:
    """Letter case may differ from the header's, unless that tells two of its values apart."""
    column, literal = table.columns[name], table.literal.get(name, [])
    known = set(map(fold, levels)) - set(map(fold, literal))
    for value in pc.unique(column).drop_null().to_pylist():
        if fold(value) not in known and tidy(value) not in literal:
            raise DstormError(
                f"{table.where(pc.index(column, value).as_py())}: {value!r:.60} is not among the "
                f"values that the header declares for '{name}'"
            )
