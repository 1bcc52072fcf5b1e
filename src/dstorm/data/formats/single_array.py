"""Files of one array, whose labels are in another file: IDX, NPY and Matrix Market."""

import io
import re
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from scipy import sparse

from dstorm.base.errors import DstormError
from dstorm.base.io.text import as_text, read_bytes
from dstorm.base.io.unsupported_formats import refuse_foreign
from dstorm.data.formats.data_file import DataFile
from dstorm.data.raw_table import Table, array_column

_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_IDX_MAX_AXES = 32


def from_bytes(content: bytes, file: DataFile) -> Table | None:
    kind = _array_format(content)
    if not kind:
        return None
    file.confirm_format(kind, takes_label_file=True)
    return with_label_file(load_array(file.name, content), file)


def _array_format(content: bytes) -> str | None:
    if content.startswith(b"\x93NUMPY"):
        return "npy"
    if content.startswith(b"%%MatrixMarket"):
        return "mtx"
    if len(content) > 3 and content[:2] == b"\0\0" and content[2] in _IDX_TYPES:
        return "idx"
    return None


def load_array(source: str, content: bytes) -> Any:
    """An array, or a sparse matrix."""
    kind = _array_format(content)
    if kind == "idx":
        return _load_idx(source, content)
    try:
        if kind == "mtx":
            from scipy.io import mmread

            return mmread(io.BytesIO(content), spmatrix=False)
        return np.lib.format.read_array(io.BytesIO(content))
    except (ValueError, EOFError, OverflowError, SyntaxError, TokenError) as error:
        if "allow_pickle" in str(error):
            raise DstormError(
                f"{source} holds Python objects, which are not safe to load: save numbers, "
                "and text with `astype(str)`"
            ) from None
        raise DstormError(f"{source} is cut off or damaged: {error}") from error


def _load_idx(source: str, content: bytes) -> np.ndarray:
    """Its header is two zeros, the type, the number of axes, and four bytes for each axis."""
    axes = content[3]
    start = 4 + 4 * axes
    if not 0 < axes <= _IDX_MAX_AXES or len(content) < start:
        raise DstormError(f"{source} is not an IDX file")
    dtype = np.dtype(_IDX_TYPES[content[2]])
    shape = np.frombuffer(content, ">u4", count=axes, offset=4).tolist()
    if not prod(shape):
        raise DstormError(f"{source} has no rows")
    if len(content) - start != prod(shape) * dtype.itemsize:
        raise DstormError(
            f"{source} is cut off or damaged: it declares the shape {shape}, but holds "
            f"{len(content) - start:,} bytes of values"
        )
    return np.frombuffer(content, dtype, offset=start).reshape(shape)


def with_label_file(samples: Any, file: DataFile) -> Table:
    """The table of these samples and of `file.labels`: an array, or text with a label a line."""
    if not file.labels:
        if file.part and not file.settings.unlabelled:
            raise DstormError(
                f"{file.name} holds one array: name its labels as `{file.part}_labels`"
            )
        return table_of_arrays(file.name, samples, None)
    content = read_bytes(file.labels)
    kind = _array_format(content)
    if kind:
        labels = as_dense(load_array(file.labels.name, content))
    else:
        labels = _text_labels(content, file.labels, file)
    several_in_a_row = labels.ndim > 1 and labels.size != len(labels)
    if several_in_a_row and (kind == "idx" or samples.ndim < 2):
        raise DstormError(f"the labels of {file.name} hold samples: the two files may be swapped")
    return table_of_arrays(file.name, samples, labels)


def _text_labels(content: bytes, path: Path, file: DataFile) -> np.ndarray:
    refuse_foreign(path, content)
    lines = as_text(content, path, file.settings.encoding, file.note).rstrip().split("\n")
    for line in lines:
        if re.search(r"[,;\t]|\d +\d", line.strip()):
            raise DstormError(f"{path.name} should have one label on each line, not {line!r:.40}")
    return np.array([line.strip().strip('"') for line in lines])


def table_of_arrays(source: str, samples: Any, labels: np.ndarray | None) -> Table:
    if samples.dtype.kind not in "biuf":
        raise DstormError(f"{source}: the samples are of type {samples.dtype}, not numbers")
    if not sparse.issparse(samples):
        samples = np.atleast_1d(samples)
    column = None if labels is None else array_column(source, labels)
    return Table.of_samples(source, samples, column)


def as_dense(array: Any) -> np.ndarray:
    return array.toarray() if sparse.issparse(array) else array
