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
from dstorm.data.raw_table import Table, text_column

_PIECE = 2**23
_ROW = re.compile(r"(([^\s:,;]+|[\d,]+)\s+)?(qid:\d+\s+)?\d+:[^\s:,;]+(\s+\d+:|\s*(#|$))")


def is_libsvm(start: str) -> bool:
    """Whether the first line with more than a label has that form."""
    lines = (line.partition("#")[0].strip() for line in start.split("\n"))
    return bool(_ROW.match(next((line for line in lines if re.search(r"[\s:,;]", line)), "")))


def read_libsvm(source: str, text: str, shape: list[int] | None, labelled: bool) -> Table:
    """Features are named by their index, from 1 unless the file has an index 0."""
    labels: list[str] = []
    lines: list[int] = []
    matrices, number = [], 0
    for piece in pieces(text, _PIECE):
        rows = []
        for line in piece.removesuffix("\n").split("\n"):
            number += 1
            if parts := line.partition("#")[0].split(None, 1):
                label = "" if ":" in parts[0] else parts.pop(0)
                if "," in label:
                    raise DstormError(
                        f"{source}, line {number}: {label!r:.40} is not one LIBSVM label"
                    )
                if labelled and not label:
                    raise DstormError(f"{source}, line {number} has no label")
                labels.append(label)
                rows.append(" ".join(["0", *parts]).encode())
                lines.append(number)
        if rows:
            matrices.append(_parse(source, rows, lines[-len(rows) :]))
    if not matrices:
        raise DstormError(f"{source} has no rows")
    first = 0 if any((matrix.indices == 0).any() for matrix in matrices) else 1
    count = max(max(matrix.shape[1] for matrix in matrices) - first, prod(shape) if shape else 1)
    for matrix in matrices:
        matrix.indices -= first
    samples = sparse.vstack(
        [sparse.csr_array((m.data, m.indices, m.indptr), (m.shape[0], count)) for m in matrices]
    )
    table = Table.of_samples(source, samples, text_column(labels))
    return replace(table, lines=np.array(lines), shape=None, sparse=True, first=first)


def _parse(source: str, rows: list[bytes], lines: list[int]) -> Any:
    if (matrix := _load(rows)) is not None:
        return matrix
    rows = [" ".join(row.decode().replace("−", "-").split()).encode() for row in rows]
    # scikit-learn wants ascending indices, and does not say where a fault is.
    rows = [b" ".join(sorted(row.split(), key=_index)) for row in rows]
    if (matrix := _load(rows)) is not None:
        return matrix
    low, high = 0, len(rows)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if _load(rows[low:middle]) is None else (middle, high)
    tokens = rows[low].split()[1:]
    wrong = next((token.decode() for token in tokens if _load([b"0 " + token]) is None), None)
    fault = f"{wrong!r:.40} is not `index:value`, as in 3:0.5" if wrong else "an index occurs twice"
    raise DstormError(f"{source}, line {lines[low]}: {fault}")


def _index(token: bytes) -> int:
    index, colon, _ = token.partition(b":")
    return int(index[:18]) if colon and index.isdigit() else -1


def _load(rows: list[bytes]) -> Any:
    from sklearn.datasets import load_svmlight_file

    try:
        matrix = load_svmlight_file(io.BytesIO(b"\n".join(rows)), zero_based=True)[0]
    except (ValueError, OverflowError):
        return None
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
