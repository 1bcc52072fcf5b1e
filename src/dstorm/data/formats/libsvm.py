"""LIBSVM text: on each line a label, and then `index:value` for the features that are not zero."""

import io
import re
from math import prod
from typing import Any

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.raw_table import LABEL, Table, check_size, text_column

_ROW = re.compile(r"(([^\s:,;]+|[\d,]+)\s+)?(qid:\d+\s+)?\d+:[^\s:,;]+(\s+\d+:|\s*(#|$))")


def is_libsvm(start: str) -> bool:
    """Whether the first line with more than a label has that form."""
    lines = (line.partition("#")[0].strip() for line in start.split("\n"))
    return bool(_ROW.match(next((line for line in lines if re.search(r"[\s:,;]", line)), "")))


def read_libsvm(source: str, text: str, shape: list[int] | None, labelled: bool) -> Table:
    """Features are named by their index, from 1 unless the file has an index 0."""
    labels, rows, lines = [], [], []
    for number, line in enumerate(text.split("\n"), 1):
        if tokens := line.partition("#")[0].split():
            label = "" if ":" in tokens[0] else tokens.pop(0)
            if "," in label:
                raise DstormError(f"{source}, line {number}: {label!r:.40} is not one LIBSVM label")
            if labelled and not label:
                raise DstormError(f"{source}, line {number} has no label")
            labels.append(label)
            rows.append(" ".join(["0", *tokens]).replace("−", "-").encode())
            lines.append(number)
    if not rows:
        raise DstormError(f"{source} has no rows")
    matrix = _parse(source, rows, lines)
    first = 0 if (matrix.indices == 0).any() else 1
    count = max(matrix.shape[1] - first, prod(shape) if shape else 0)
    check_size(source, len(rows), count)
    matrix.resize(len(rows), first + count)
    by_feature = matrix.T.toarray(order="C")
    columns = {str(index): by_feature[index] for index in range(first, first + count)}
    columns[LABEL] = text_column(labels)
    return Table(source, columns, np.array(lines), LABEL, numbered=True, sparse=True)


def _parse(source: str, rows: list[bytes], lines: list[int]) -> Any:
    if (matrix := _load(rows)) is not None:
        return matrix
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
        return load_svmlight_file(io.BytesIO(b"\n".join(rows)), zero_based=True)[0]
    except (ValueError, OverflowError):
        return None
