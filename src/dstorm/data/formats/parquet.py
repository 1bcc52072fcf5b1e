"""Parquet files, whose columns have the types that they declare."""

import pyarrow as pa
import pyarrow.compute as pc

from dstorm.base.errors import DstormError
from dstorm.data.formats.data_file import DataFile
from dstorm.data.raw_table import Column, Table, check_distinct, check_size


def from_bytes(content: bytes, file: DataFile) -> Table | None:
    if not (content.startswith(b"PAR1") and b"\0" in content):
        return None
    file.confirm_format("parquet")
    from pyarrow import parquet

    source = file.name
    try:
        reader = parquet.ParquetFile(pa.BufferReader(content))
        check_size(source, reader.metadata.num_rows, reader.metadata.num_columns)
        stored = reader.read(use_threads=False)
    except (OSError, pa.ArrowException) as error:
        raise DstormError(f"{source} is cut off or damaged: {error}") from error
    if not stored.num_rows:
        raise DstormError(f"{source} has no rows")
    check_distinct(source, stored.column_names)
    table = Table(source, {})
    for name, column in zip(stored.column_names, stored.columns, strict=True):
        if name.startswith("__index_level_"):  # pandas' row index
            continue
        try:
            has_levels = pa.types.is_dictionary(column.type)
            if has_levels:
                column = column.cast(column.type.value_type)
            table.columns[name] = _as_numbers_or_text(column)
            if has_levels:
                table.declare_levels(name, map(str, column.unique().drop_null().to_pylist()))
            elif "string" in str(column.type):
                table.declare_text(name)
        except pa.ArrowException:
            file.note(f"{source}: left out the column '{name}', which holds {column.type}")
    return table


def _as_numbers_or_text(column: pa.ChunkedArray) -> Column:
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column.to_numpy()
    if pa.types.is_boolean(column.type):
        column = pc.if_else(column, "True", "False")
    return column.cast(pa.large_string())
