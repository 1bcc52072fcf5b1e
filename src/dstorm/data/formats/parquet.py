"""Parquet files, whose columns have the types that they declare."""

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from dstorm.base.errors import DstormError
from dstorm.data.raw_table import Column, Table, check_distinct, check_size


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
        if name.startswith("__index_level_"):
            continue
        try:
            if has_levels := pa.types.is_dictionary(column.type):
                column = column.cast(column.type.value_type)
            table.columns[name] = _parquet_column(column)
            if has_levels:
                table.declare_levels(name, map(str, column.unique().drop_null().to_pylist()))
            elif "string" in str(column.type):
                table.declare_text(name)
        except pa.ArrowException:
            note(f"{source}: left out the column '{name}', which holds {column.type}")
    return table


def _parquet_column(column: pa.ChunkedArray) -> Column:
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column.to_numpy()
    if pa.types.is_boolean(column.type):
        column = pc.if_else(column, "True", "False")
    return column.cast(pa.large_string())
