"""LIBSVM text: on each line a label, and then `index:value` for the features that are not zero."""

import io
import re
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from dstorm.base.errors import DstormError
from dstorm.base.io.text import pieces
from dstorm.data.formats.data_file import DataFile
from dstorm.data.raw_table import Table, text_column

_PIECE_CHARACTERS = 2**23
_ROW = re.compile(r"(([^\s:,;]+|[\d,]+)\s+)?(qid:\d+\s+)?\d+:[^\s:,;]+(\s+\d+:|\s*(#|$))")


def recognises(start: str) -> bool:
    """Whether the first line with more than a label has this form."""
    lines = (line.partition("#")[0].strip() for line in start.split("\n"))
    first = next((line for line in lines if re.search(r"[\s:,;]", line)), "")
    return bool(_ROW.match(first))


def from_text(text: str, file: DataFile) -> Table:
    """Features are named by their index, from 1 unless the file has an index 0."""
    matrices, labels, lines = _parse_in_pieces(text, file)
    if not matrices:
        raise DstormError(f"{file.name} has no rows")
    first = 0 if any((matrix.indices == 0).any() for matrix in matrices) else 1
    width = max(matrix.shape[1] for matrix in matrices) - first
    shape = None if file.preparation else file.settings.shape
    width = max(width, prod(shape or [1]))
    blocks = []
    for matrix in matrices:
        matrix.indices -= first
        parts = matrix.data, matrix.indices, matrix.indptr
        blocks.append(sparse.csr_array(parts, shape=(matrix.shape[0], width)))
    table = Table.of_samples(file.name, sparse.vstack(blocks), text_column(labels))
    return replace(table, lines=np.array(lines), shape=None, sparse=True, first_index=first)


def _parse_in_pieces(text: str, file: DataFile) -> tuple[list[Any], list[str], list[int]]:
    """A sparse matrix for each piece of the text; and each row's label and line number."""
    matrices = []
    labels = []
    lines = []
    number = 0
    for piece in pieces(text, _PIECE_CHARACTERS):
        rows = []
        for line in piece.removesuffix("\n").split("\n"):
            number += 1
            parts = line.partition("#")[0].split(None, 1)
            if not parts:
                continue
            label = "" if ":" in parts[0] else parts.pop(0)
            if "," in label:
                raise DstormError(
                    f"{file.name}, line {number}: {label!r:.40} is not one LIBSVM label"
                )
            if file.part and not label:
                raise DstormError(f"{file.name}, line {number} has no label")
            labels.append(label)
            lines.append(number)
            # Labels keep their spelling, so scikit-learn gets a 0 in their place.
            rows.append(" ".join(["0", *parts]).encode())
        if rows:
            matrices.append(_parse(file.name, rows, lines[-len(rows) :]))
    return matrices, labels, lines


def _parse(source: str, rows: list[bytes], lines: list[int]) -> Any:
    matrix = _load(rows)
    if matrix is None:
        rows = [_normalised(row) for row in rows]
        matrix = _load(rows)
    if matrix is not None:
        return matrix
    faulty = _first_faulty_row(rows)
    tokens = rows[faulty].split()[1:]
    wrong = next((token.decode() for token in tokens if _load([b"0 " + token]) is None), None)
    fault = f"{wrong!r:.40} is not `index:value`, as in 3:0.5" if wrong else "an index occurs twice"
    raise DstormError(f"{source}, line {lines[faulty]}: {fault}")


def _normalised(row: bytes) -> bytes:
    """As scikit-learn wants it: with ASCII minus signs and blanks, and ascending indices."""
    tokens = [token.encode() for token in row.decode().replace("−", "-").split()]
    return b" ".join(sorted(tokens, key=_index))


def _index(token: bytes) -> int:
    """The index of `index:value`, or −1. A huge one is cut short, since `int` may refuse it."""
    index, colon, _ = token.partition(b":")
    return int(index[:18]) if colon and index.isdigit() else -1


def _first_faulty_row(rows: list[bytes]) -> int:
    """By bisection, because scikit-learn does not say where a fault is."""
    low = 0
    high = len(rows)
    while high - low > 1:
        middle = (low + high) // 2
        if _load(rows[low:middle]) is None:
            high = middle
        else:
            low = middle
    return low


def _load(rows: list[bytes]) -> Any:
    """A CSR matrix, or None if scikit-learn refuses any of the rows."""
    from sklearn.datasets import load_svmlight_file

    try:
        matrix = load_svmlight_file(io.BytesIO(b"\n".join(rows)), zero_based=True)[0]
    except (ValueError, OverflowError):
        return None
    matrix.indices = matrix.indices.astype(np.int32)
    matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix
