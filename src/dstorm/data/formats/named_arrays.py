"""Files of several named arrays: NumPy's NPZ, and MATLAB's format up to version 7."""

import io
import re
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from dstorm.base.errors import DstormError
from dstorm.base.io.unsupported_formats import refuse_foreign
from dstorm.data.formats.archives import Members
from dstorm.data.formats.data_file import DataFile
from dstorm.data.formats.single_array import as_dense, load_array, table_of_arrays, with_label_file
from dstorm.data.raw_table import Table, array_column

_SAMPLE_NAMES = ("x", "data", "inputs", "features", "images", "arr_0", "fea")
_LABEL_NAMES = ("y", "target", "targets", "label", "labels", "arr_1", "gnd")

Arrays = dict[str, Any]


def from_archive(members: Members, file: DataFile) -> Table | None:
    """An NPZ file. That of `scipy.sparse.save_npz` holds the parts of a single matrix."""
    arrays = {
        name.removesuffix(".npy"): load_array(file.name, read())
        for name, read in members.items()
        if name.endswith(".npy")
    }
    if not arrays:
        return None
    if {"format", "shape", "data"} <= arrays.keys():
        matrix = _sparse_matrix(file.name, arrays)
        file.confirm_format("npz", takes_label_file=True)
        return with_label_file(matrix, file)
    file.confirm_format("npz")
    return _table(arrays, file)


def from_bytes(content: bytes, file: DataFile) -> Table | None:
    """A MATLAB file, whose header ends with its byte order."""
    if not (content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI")):
        return None
    refuse_foreign(file.path, content)  # version 7.3 starts in the same way
    file.confirm_format("mat")
    return _table(_matlab_arrays(file.name, content), file)


def _sparse_matrix(source: str, parts: Arrays) -> Any:
    packed = io.BytesIO()
    np.savez(packed, **parts)
    try:
        return _checked(sparse.load_npz(io.BytesIO(packed.getvalue())))
    except (ValueError, KeyError, NotImplementedError) as error:
        raise DstormError(f"{source} is a damaged sparse matrix: {error}") from error


def _checked(array: Any) -> Any:
    """The array, once any sparse indices are known to be in range."""
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
    return array


def _matlab_arrays(source: str, content: bytes) -> Arrays:
    """MATLAB has no vectors, and keeps texts in cells. The fields of a struct count as arrays."""
    from scipy.io import loadmat

    try:
        variables = loadmat(io.BytesIO(content), spmatrix=False)
        stored = {name: value for name, value in variables.items() if hasattr(value, "dtype")}
        structs = [value for value in stored.values() if value.dtype.names and value.size == 1]
        for struct in structs:
            stored = dict(zip(struct.dtype.names, struct.item(), strict=True)) | stored
        arrays = {name: _checked(value) for name, value in stored.items() if not value.dtype.names}
    except MemoryError:
        raise
    except Exception as error:  # SciPy's reader has no error of its own for this
        raise DstormError(f"{source} is cut off or damaged: {error}") from error
    for name, array in arrays.items():
        if array.dtype == object and all(cell.size == 1 for cell in array.flat):
            arrays[name] = np.array([cell.item() for cell in array.flat])
        elif array.ndim == 2 and 1 in array.shape and name.casefold() not in _SAMPLE_NAMES:
            arrays[name] = as_dense(array).ravel()
    return arrays


def _table(arrays: Arrays, file: DataFile) -> Table:
    """Other arrays with a value for each row become columns, which can name a row's agent."""
    arrays = _arrays_of_part(arrays, file)
    samples_name, labels_name = _find_samples_and_labels(arrays, file)
    samples = arrays.pop(samples_name)
    labels = np.atleast_1d(as_dense(arrays.pop(labels_name))) if labels_name else None
    shape = samples.shape
    if labels is not None and len(shape) > 1 and len(labels) == shape[-1] != shape[0]:
        file.note(f"{file.name}: took the last axis for the samples, as it has one for each label")
        samples = samples.T if len(shape) == 2 else np.moveaxis(samples, -1, 0)
    table = table_of_arrays(file.name, samples, labels)
    for name, array in arrays.items():
        if array.shape == (len(table),) and name not in table.columns and not name.isdigit():
            table.columns[name] = array_column(file.name, array)
            table.ignored.append(name)
    table.named_target = labels_name is not None and bool(file.settings.target)
    return table


def _arrays_of_part(arrays: Arrays, file: DataFile) -> Arrays:
    """One file often holds both parts, as x_train, y_train, x_test and y_test, or as Xtrain."""
    part = file.part or "test"
    has_plain_name = any(name.casefold() in _SAMPLE_NAMES for name in arrays)
    for separator in ["_"] if has_plain_name else ["_", ""]:
        mark = re.compile(rf"^{part}{separator}|{separator}{part}$", re.IGNORECASE)
        marked = {mark.sub("", name): array for name, array in arrays.items() if mark.search(name)}
        if marked and (separator or any(array.ndim > 1 for array in marked.values())):
            if len(marked) < len(arrays):
                file.note_unread_test_part("arrays")
            return marked
    return arrays


def _find_samples_and_labels(arrays: Arrays, file: DataFile) -> tuple[str, str | None]:
    """Their names. The samples have a usual name, or are the only matrix."""
    settings = file.settings
    names = {name.casefold(): name for name in arrays}
    choices = [settings.target_column.casefold()] if settings.target_column else _LABEL_NAMES
    labels = next((names[name] for name in choices if name in names), None)
    if settings.unlabelled and labels and prod(arrays[labels].shape[1:]) != 1:
        labels = None  # the samples themselves may be called `inputs`
    matrices = [name for name, array in arrays.items() if array.ndim > 1 and name != labels]
    usual = [names[name] for name in _SAMPLE_NAMES if name in names and names[name] != labels]
    lacks_labels = file.part and not labels and not settings.unlabelled
    if lacks_labels or not (usual or len(matrices) == 1):
        raise DstormError(
            f"{file.name} holds the arrays {', '.join(arrays)}: call the samples X, and call the "
            "labels y or name them as `target`"
        )
    return (usual or matrices)[0], labels
