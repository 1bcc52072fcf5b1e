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
from dstorm.data.notation import fold, to_numbers
from dstorm.data.raw_table import (
    WIDE,
    Column,
    SparseColumn,
    Table,
    check_distinct,
    check_size,
    text_column,
)

_CHUNK_VALUES = 2**22
_ATTRIBUTE = re.compile(
    r"""@attribute\s+(?:'((?:\\.|[^'\\])*)'|"((?:\\.|[^"\\])*)"|([^\s{]+))\s*(\S.*)""",
    re.IGNORECASE,
)
_TYPES = ("numeric", "real", "integer", "string", "date", "{")
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_VALUE = re.compile(rf"{_QUOTED}|[^\s,]+")

Rows = list[tuple[int, str]]


def read_arff(source: str, text: str) -> Table:
    """The last attribute is the target, as in Weka, unless the study or OpenML names another."""
    content = _content(text)
    names, kinds = _header(source, content)
    numbered = list(content)
    if not numbered:
        raise DstormError(f"{source} has no rows")
    known = cache(_levels)
    levels = [known(kind) for kind in kinds]
    if None in levels:
        at = levels.index(None)
        raise DstormError(f"{source}: cannot read the values of '{names[at]}': {kinds[at][:60]}")
    # A sparse row leaves out what is 0, which for a nominal attribute means its first value.
    zeros = [values[0] if values else "0" for values in levels]
    columns = None
    if len(names) >= WIDE and all(line.startswith("{") for _, line in numbered):
        is_number = [
            values == ["0", "1"] or kind.lower().startswith(_TYPES[:3])
            for kind, values in zip(kinds, levels, strict=True)
        ]
        columns = _sparse(source, numbered, zeros, np.array(is_number))
    columns = columns or _dense(source, numbered, zeros)
    lines = np.array([number for number, _ in numbered])
    table = Table(source, dict(zip(names, columns, strict=True)), lines, names[-1])
    for name, kind, values, column in zip(names, kinds, levels, columns, strict=True):
        if values and not isinstance(column, SparseColumn):
            if not set(values) <= {"0", "1"}:  # which is one feature already
                table.declare_levels(name, values)
            _check_levels(table, name, values)
        elif kind.lower().startswith("string"):
            table.declare_text(name)
    return table


def _dense(source: str, numbered: Rows, zeros: list[str]) -> list[Column]:
    width = len(zeros)
    check_size(source, len(numbered), width)
    step, chunks = max(100, _CHUNK_VALUES // width), []
    for start in range(0, len(numbered), step):
        rows = numbered[start : start + step]
        if not (chunk := _plain(rows, width)):
            rows = [(number, _with_commas(line, width)) for number, line in rows]
            chunk = _plain(rows, width) or _general(source, rows, zeros)
        chunks.append(chunk)
    return [pa.chunked_array(parts) for parts in zip(*chunks, strict=True)]


def _with_commas(line: str, width: int) -> str:
    """Weka takes any run of commas and blanks for one separator."""
    if "%" in line:  # a comment at the end
        line = re.sub(rf"({_QUOTED})|\s+%\s*\w.*", lambda found: found[1] or "", line)
    if line.startswith("{") or re.sub(_QUOTED, "", line).count(",") == width - 1:
        return line
    values = _VALUE.findall(line)
    return ",".join(values) if len(values) == width else line


def _sparse(
    source: str, rows: Rows, zeros: list[str], is_number: np.ndarray
) -> list[Column] | None:
    """The number columns stay sparse. None if they hold anything else, which `_dense` names."""
    places, texts = [], []
    for entries in _decoded(source, rows, len(zeros), sparse=True):
        places.append(np.fromiter(entries, np.int32))
        texts.append(pa.array(entries.values(), pa.large_string()))
    owners = np.repeat(np.arange(len(rows), dtype=np.int32), [*map(len, places)])
    columns, cells = np.concatenate(places), pa.chunked_array([pa.concat_arrays(texts)])
    numeric = is_number[columns]
    numbers = cells.filter(numeric)
    values = to_numbers(numbers, ".")
    if np.isnan(values).sum() > numbers.null_count:
        return None
    matrix = csc_array((values, (owners[numeric], columns[numeric])), (len(rows), len(zeros)))
    result: list[Column] = [SparseColumn(matrix, index) for index in range(len(zeros))]
    others = np.flatnonzero(~is_number)
    check_size(source, len(rows), len(others))
    words = np.tile(np.array(zeros, object)[others], (len(rows), 1))
    at = owners[~numeric], np.searchsorted(others, columns[~numeric])
    words[at] = cells.filter(~numeric).to_pylist()
    for index, column in zip(others, words.T, strict=True):
        result[index] = text_column(column)
    return result


def _content(text: str) -> Iterator[tuple[int, str]]:
    lines = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1))
    return ((number, line) for number, line in lines if line and not line.startswith("%"))


def _header(source: str, content: Iterator[tuple[int, str]]) -> tuple[list[str], list[str]]:
    """Names and types. liac-arff would refuse dates, and tabs between a header's words."""
    names: list[str] = []
    kinds: list[str] = []
    for number, line in content:
        if line.lower().startswith("@data") and names:
            check_distinct(source, names)
            return names, kinds
        if (found := _ATTRIBUTE.match(line)) and found[4].lower().startswith(_TYPES):
            names.append(re.sub(r"\\(.)", r"\1", found[1] or found[2] or found[3] or ""))
            kinds.append(found[4])
        elif not line.lower().startswith("@relation"):
            raise DstormError(
                f"{source}, line {number}: expected `@attribute NAME TYPE`, with a numeric, "
                f"nominal, string or date type, or `@data`; found {line[:60]!r}"
            )
    raise DstormError(f"{source} is cut off or not an ARFF file: it has no `@data` line")


def _levels(kind: str) -> list[str] | None:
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


def _plain(rows: Rows, width: int) -> list[pa.Array] | None:
    """Columns of dense rows without quotes, many times faster than the general way."""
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


def _general(source: str, rows: Rows, zeros: list[str]) -> list[pa.Array]:
    cells = np.tile(np.array(zeros, object), (len(rows), 1))
    for sparse in (False, True):
        places = [at for at, (_, line) in enumerate(rows) if line.startswith("{") == sparse]
        decoded = _decoded(source, [rows[at] for at in places], len(zeros), sparse)
        for place, values in zip(places, decoded, strict=True):
            if sparse:
                cells[place, list(values)] = list(values.values())
            else:
                cells[place] = values
    return [pa.array(column, pa.string()) for column in cells.T]


def _decoded(source: str, rows: Rows, width: int, sparse: bool) -> Iterator[Any]:
    """Each row's values as text, to be read by the same rules as in any other table."""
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
