"""IDX, NPZ and Parquet files."""

import io
import re
import zipfile
import zlib
from collections.abc import Callable
from math import prod
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dstorm.base.errors import DstormError
from dstorm.base.text import MAX_FILE_BYTES, read_bytes
from dstorm.data.data_settings import DataSettings
from dstorm.data.raw_table import (
    Column,
    Table,
    array_column,
    check_distinct,
    check_size,
)

_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_SAMPLES = ("x", "data", "inputs", "features", "images", "arr_0")
_LABELS = ("y", "target", "targets", "label", "labels", "arr_1")


def is_idx(content: bytes) -> bool:
    return len(content) > 3 and content[:2] == b"\0\0" and content[2] in _IDX_TYPES


def read_idx(source: str, content: bytes, labels: Path | None) -> Table:
    samples = _idx_array(source, content)
    targets = _idx_array(labels.name, read_bytes(labels)) if labels else None
    if targets is not None and targets.size != len(targets):
        raise DstormError(f"the labels of {source} hold samples: the two files may be swapped")
    return Table.of_samples(source, samples, None if targets is None else targets.ravel())


def _idx_array(source: str, content: bytes) -> np.ndarray:
    if not is_idx(content) or not 0 < content[3] <= 32 or len(content) < 4 + 4 * content[3]:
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


def is_npz(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def read_npz(
    path: Path, settings: DataSettings, note: Callable[[str], object], part: str | None
) -> Table:
    """Samples and labels under usual names. Other arrays can name a row's agent."""
    source, arrays = path.name, _npz_arrays(path)
    # One archive often holds both parts, as x_train, y_train, x_test and y_test.
    mark = re.compile(rf"^{part or 'test'}_|_{part or 'test'}$", re.IGNORECASE)
    if marked := {mark.sub("", name): array for name, array in arrays.items() if mark.search(name)}:
        if part == "train" and not settings.test and len(marked) < len(arrays):
            note(f"{source}: read its training arrays only; name it as `test` too for the others")
        arrays = marked
    names = {name.casefold(): name for name in arrays}
    choices = [settings.target_column.casefold()] if settings.target_column else _LABELS
    label = next((names[name] for name in choices if name in names), None)
    if settings.unlabelled and label and arrays[label].size != len(arrays[label]):
        label = None  # the samples themselves may be called `inputs`
    tables = [name for name, array in arrays.items() if array.ndim > 1 and name != label]
    usual = [names[name] for name in _SAMPLES if name in names and names[name] != label]
    if not (usual or len(tables) == 1) or (part and not label and not settings.unlabelled):
        raise DstormError(
            f"{source} holds the arrays {', '.join(arrays)}: call the samples X, and call the "
            "labels y or name them as `target`"
        )
    samples = np.atleast_1d(arrays.pop((usual or tables)[0]))
    if samples.dtype.kind not in "biuf":
        raise DstormError(f"{source}: the samples are of type {samples.dtype}, not numbers")
    labels = array_column(source, arrays.pop(label)) if label else None
    table = Table.of_samples(source, samples, labels)
    for name, array in arrays.items():
        if array.shape == (len(samples),) and name not in table.columns:
            table.columns[name] = array_column(source, array)
            table.ignored.append(name)
    table.named_target = label is not None and bool(settings.target)
    return table


def _npz_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        file = path if zipfile.is_zipfile(path) else io.BytesIO(read_bytes(path))
        with zipfile.ZipFile(file) as archive:
            members = [one for one in archive.infolist() if one.filename.endswith(".npy")]
            if sum(member.file_size for member in members) > MAX_FILE_BYTES:
                raise DstormError(f"{path} holds more than the limit of {MAX_FILE_BYTES >> 30} GiB")
            return {
                member.filename[:-4]: np.lib.format.read_array(archive.open(member))
                for member in members
            }
    except (OSError, ValueError, EOFError, MemoryError, zlib.error, zipfile.BadZipFile) as error:
        if "allow_pickle" in str(error):
            raise DstormError(
                f"{path.name} holds Python objects, which are not safe to load: save numbers, "
                "and text with `astype(str)`"
            ) from None
        raise DstormError(f"{path.name} is cut off, damaged or not an NPZ file: {error}") from error


def read_parquet(source: str, content: bytes, note: Callable[[str], object]) -> Table:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        check_size(source, file.metadata.num_rows, file.metadata.num_columns)
        stored = file.read(use_threads=False)
    except (OSError, pa.ArrowException) as error:
        raise DstormError(f"{source} is cut off or damaged: {error}") from error
    if not stored.num_rows:
        raise DstormError(f"{source} has no rows")
    check_distinct(source, stored.column_names)
    table = Table(source, {})
    for name, column in zip(stored.column_names, stored.columns, strict=True):
        if pa.types.is_dictionary(column.type):
            table.categorical.add(name)
            column = column.cast(column.type.value_type)
        try:
            if not name.startswith("__index_level_"):
                table.columns[name] = _parquet_column(column)
        except pa.ArrowException:
            note(f"{source}: left out the column '{name}', which holds {column.type}")
    return table


def _parquet_column(column: pa.ChunkedArray) -> Column:
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column.to_numpy()
    if pa.types.is_boolean(column.type):
        column = pc.if_else(column, "True", "False")
    return column.cast(pa.large_string())
