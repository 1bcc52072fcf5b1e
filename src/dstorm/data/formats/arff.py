"""ARFF, dense or sparse: the format of Weka and OpenML."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dstorm.base.errors import DstormError
from dstorm.data.notation import fold
from dstorm.data.raw_table import Column, Table, check_distinct, check_size

_CHUNK_VALUES = 2**22
_ATTRIBUTE = re.compile(
    r"""@attribute\s+(?:'((?:\\.|[^'\\])*)'|"((?:\\.|[^"\\])*)"|([^\s{]+))\s*(\S.*)""",
    re.IGNORECASE,
)
_TYPES = ("numeric", "real", "integer", "string", "date", "{")


def read_arff(source: str, text: str) -> Table:
    """The last attribute is the target, as in Weka, unless the study or OpenML names another."""
    content = _content(text)
    names, kinds = _header(source, content)
    numbered = list(content)
    if not numbered:
        raise DstormError(f"{source} has no rows")
    check_size(source, len(numbered), len(names))
    levels = [_levels(source, name, kind) for name, kind in zip(names, kinds, strict=True)]
    # A sparse row leaves out what is 0, which for a nominal attribute means its first value.
    zeros = [values[0] if values else "0" for values in levels]
    step = max(100, _CHUNK_VALUES // len(names))
    batches = (numbered[start : start + step] for start in range(0, len(numbered), step))
    chunks = [_plain(rows, len(names)) or _general(source, rows, zeros) for rows in batches]
    columns: dict[str, Column] = {
        name: pa.chunked_array(parts)
        for name, parts in zip(names, zip(*chunks, strict=True), strict=True)
    }
    table = Table(source, columns, np.array([number for number, _ in numbered]), names[-1])
    for name, values in zip(names, levels, strict=True):
        if values:
            _check_levels(table, name, values)
            # An attribute of 0 and 1 is one feature already.
            table.categorical |= set() if set(values) <= {"0", "1"} else {name}
    return table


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


def _levels(source: str, name: str, kind: str) -> list[str]:
    if not kind.startswith("{"):
        return []
    import arff

    try:
        declared = arff.loads(f"@relation r\n@attribute a {kind[: kind.rindex('}') + 1]}\n@data")
        return [value for value in declared["attributes"][0][1] if value is not None]
    except (arff.ArffException, ValueError):
        raise DstormError(f"{source}: cannot read the values of '{name}': {kind[:60]}") from None


def _plain(rows: list[tuple[int, str]], width: int) -> list[pa.Array] | None:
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


def _general(source: str, rows: list[tuple[int, str]], zeros: list[str]) -> list[pa.Array]:
    import arff

    current = rows[0]

    def lines(sparse: bool) -> Iterator[str]:
        nonlocal current
        for current in rows:
            if current[1].startswith("{") == sparse:
                yield current[1]

    def decoded(sparse: bool) -> Iterator[Any]:
        # Every value is taken as text, to be read by the same rules as in any other table.
        header = ["@relation r", *(f"@attribute a{n} string" for n in range(len(zeros))), "@data"]
        layout = arff.LOD_GEN if sparse else arff.DENSE_GEN
        return arff.load(chain(header, lines(sparse)), return_type=layout)["data"]

    cells = np.tile(np.array(zeros, object), (len(rows), 1))
    is_sparse = np.array([line.startswith("{") for _, line in rows])
    try:
        for place, values in zip(np.flatnonzero(~is_sparse), decoded(False), strict=True):
            cells[place] = values
        for place, values in zip(np.flatnonzero(is_sparse), decoded(True), strict=True):
            cells[place, list(values)] = list(values.values())
    except (arff.ArffException, ValueError, IndexError):
        raise DstormError(
            f"{source}, line {current[0]} is not a row of {len(zeros)} ARFF values: "
            f"{current[1][:60]!r}"
        ) from None
    return [pa.array(column, pa.string()) for column in cells.T]


def _check_levels(table: Table, name: str, levels: list[str]) -> None:
    column, known = table.columns[name], set(map(fold, levels))
    for value in pc.unique(column).drop_null().to_pylist():
        if fold(value) not in known:
            raise DstormError(
                f"{table.where(pc.index(column, value).as_py())}: {value!r:.60} is not among the "
                f"values that the header declares for '{name}'"
            )
