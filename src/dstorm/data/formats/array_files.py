"""Files of arrays: one in IDX, NPY or Matrix Market, and several in NPZ or MATLAB's format."""

import io
import re
from collections.abc import Callable
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from scipy import sparse

from dstorm.base.errors import DstormError
from dstorm.base.io.text import as_text, read_bytes
from dstorm.base.io.unsupported_formats import refuse_foreign
from dstorm.data.data_settings import DataSettings
from dstorm.data.formats.archives import Members
from dstorm.data.raw_table import Table, array_column

_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_SAMPLES = ("x", "data", "inputs", "features", "images", "arr_0", "fea")
_LABELS = ("y", "target", "targets", "label", "labels", "arr_1", "gnd")

Note = Callable[[str], object]


def array_format(content: bytes) -> str | None:
    if content.startswith(b"\x93NUMPY"):
        return "npy"
    if content.startswith(b"%%MatrixMarket"):
        return "mtx"
    return (
        "idx" if len(content) > 3 and content[:2] == b"\0\0" and content[2] in _IDX_TYPES else None
    )


def one_array(source: str, content: bytes) -> Any:
    kind = array_format(content)
    if kind == "idx":
        return _idx(source, content)
    try:
        if kind == "mtx":
            from scipy.io import mmread

            return mmread(io.BytesIO(content))
        return np.lib.format.read_array(io.BytesIO(content))
    except (ValueError, EOFError, OverflowError, SyntaxError, TokenError) as error:
        if "allow_pickle" in str(error):
            raise DstormError(
                f"{source} holds Python objects, which are not safe to load: save numbers, "
                "and text with `astype(str)`"
            ) from None
        raise DstormError(f"{source} is cut off or damaged: {error}") from error


def _idx(source: str, content: bytes) -> np.ndarray:
    if not 0 < content[3] <= 32 or len(content) < 4 + 4 * content[3]:
        raise DstormError(f"{source} is not an IDX file")
    dtype, start = np.dtype(_IDX_TYPES[content[2]]), 4 + 4 * content[3]
    shape = np.frombuffer(content, ">u4", content[3], 4).tolist()
    if not prod(shape):
        raise DstormError(f"{source} has no rows")
    if len(content) - start != prod(shape) * dtype.itemsize:
        raise DstormError(
            f"{source} is cut off or damaged: it declares the shape {shape}, but holds "
            f"{len(content) - start:,} bytes of values"
        )
    return np.frombuffer(content, dtype, offset=start).reshape(shape)


def read_pair(
    source: str,
    samples: Any,
    labels: Path | None,
    settings: DataSettings,
    note: Note,
    part: str | None,
) -> Table:
    """Samples from one file, and their labels from another: an array, or one on each line."""
    if not labels:
        if part and not settings.unlabelled:
            raise DstormError(f"{source} holds one array: name its labels as `{part}_labels`")
        return _table(source, samples, None)
    content = read_bytes(labels)
    if kind := array_format(content):
        targets = _dense(one_array(labels.name, content))
    else:
        refuse_foreign(labels, content)
        lines = as_text(content, labels, settings.encoding, note).rstrip().split("\n")
        targets = np.array([line.strip().strip('"') for line in lines])
        if wide := next(
            (line for line in lines if re.search(r"[,;\t]|\d +\d", line.strip())), None
        ):
            raise DstormError(f"{labels.name} should have one label on each line, not {wide!r:.40}")
    if targets.ndim > 1 and targets.size != len(targets) and (kind == "idx" or samples.ndim < 2):
        raise DstormError(f"the labels of {source} hold samples: the two files may be swapped")
    return _table(source, samples, targets)


def _table(source: str, samples: Any, labels: Any) -> Table:
    if samples.dtype.kind not in "biuf":
        raise DstormError(f"{source}: the samples are of type {samples.dtype}, not numbers")
    samples = samples if sparse.issparse(samples) else np.atleast_1d(samples)
    return Table.of_samples(
        source, samples, None if labels is None else array_column(source, labels)
    )


def _dense(array: Any) -> np.ndarray:
    return array.toarray() if sparse.issparse(array) else array


def npz_arrays(source: str, members: Members) -> Any:
    """By name; or the one matrix of `scipy.sparse.save_npz`."""
    arrays = {
        name[:-4]: one_array(source, read())
        for name, read in members.items()
        if name[-4:] == ".npy"
    }
    if not {"format", "shape", "data"} <= arrays.keys():
        return arrays
    file = io.BytesIO()
    np.savez(file, **arrays)
    try:
        return _checked(sparse.load_npz(io.BytesIO(file.getvalue())))
    except (ValueError, KeyError, NotImplementedError) as error:
        raise DstormError(f"{source} is a damaged sparse matrix: {error}") from error


def _checked(matrix: Any) -> Any:
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def mat_arrays(source: str, content: bytes) -> dict[str, Any]:
    """MATLAB has no vectors, and keeps texts in cells. The fields of a struct count as arrays."""
    from scipy.io import loadmat

    try:
        stored = {
            name: one for name, one in loadmat(io.BytesIO(content)).items() if hasattr(one, "dtype")
        }
        for struct in [one for one in stored.values() if one.dtype.names and one.size == 1]:
            stored = dict(zip(struct.dtype.names, struct.item(), strict=True)) | stored
        arrays = {name: _checked(one) for name, one in stored.items() if not one.dtype.names}
    except MemoryError:
        raise
    except Exception as error:  # SciPy's reader has no error of its own for this
        raise DstormError(f"{source} is cut off or damaged: {error}") from error
    for name, array in arrays.items():
        if array.dtype == object and all(cell.size == 1 for cell in array.flat):
            arrays[name] = np.array([cell.item() for cell in array.flat])
        elif array.ndim == 2 and 1 in array.shape and name.casefold() not in _SAMPLES:
            arrays[name] = _dense(array).ravel()
    return arrays


def read_named(
    source: str, arrays: dict[str, Any], settings: DataSettings, note: Note, part: str | None
) -> Table:
    """Samples and labels under usual names. Other arrays can name a row's agent."""
    # One file often holds both parts, as x_train, y_train, x_test and y_test, or as Xtrain.
    for gap in ("_", "") if not {*map(str.casefold, arrays)} & {*_SAMPLES} else ("_",):
        mark = re.compile(rf"^{part or 'test'}{gap}|{gap}{part or 'test'}$", re.IGNORECASE)
        marked = {mark.sub("", name): one for name, one in arrays.items() if mark.search(name)}
        if marked and (gap or any(one.ndim > 1 for one in marked.values())):
            if part == "train" and not settings.test and len(marked) < len(arrays):
                note(
                    f"{source}: read its training arrays only; name it as `test` too for the others"
                )
            arrays = marked
            break
    names = {name.casefold(): name for name in arrays}
    choices = [settings.target_column.casefold()] if settings.target_column else _LABELS
    label = next((names[name] for name in choices if name in names), None)
    if settings.unlabelled and label and prod(arrays[label].shape[1:]) != 1:
        label = None  # the samples themselves may be called `inputs`
    tables = [name for name, array in arrays.items() if array.ndim > 1 and name != label]
    usual = [names[name] for name in _SAMPLES if name in names and names[name] != label]
    if not (usual or len(tables) == 1) or (part and not label and not settings.unlabelled):
        raise DstormError(
            f"{source} holds the arrays {', '.join(arrays)}: call the samples X, and call the "
            "labels y or name them as `target`"
        )
    samples = arrays.pop((usual or tables)[0])
    labels = np.atleast_1d(_dense(arrays.pop(label))) if label else None
    axes = samples.shape
    if labels is not None and len(axes) > 1 and axes[0] != len(labels) == axes[-1]:
        note(f"{source}: took the last axis for the samples, as it has one for each label")
        samples = samples.T if len(axes) == 2 else np.moveaxis(samples, -1, 0)
    table = _table(source, samples, labels)
    for name, array in arrays.items():
        if array.shape == (len(table),) and name not in table.columns and not name.isdigit():
            table.columns[name] = array_column(source, array)
            table.ignored.append(name)
    table.named_target = label is not None and bool(settings.target)
    return table
