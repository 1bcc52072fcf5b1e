"""What every reader gives: named columns, still as the file spelled them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import numpy as np
import pyarrow as pa

from dstorm.base.errors import DstormError, suggest
from dstorm.data.notation import name_key

MAX_VALUES = 2**30
MAX_COLUMNS = 1_000_000
LABEL = "label"

Column: TypeAlias = np.ndarray | pa.ChunkedArray
"""Numbers as a NumPy array, or text."""


@dataclass
class Table:
    source: str
    """The file's name, for messages."""
    columns: dict[str, Column]
    lines: np.ndarray | None = None
    """Each row's line in a text file."""
    target: str | None = None
    """The column that the format or the source declares as the target."""
    categorical: set[str] = field(default_factory=set)
    """Columns that the format declares as categories."""
    ignored: list[str] = field(default_factory=list)
    """Columns that the source declares not to be features."""
    shape: tuple[int, ...] | None = None
    """The shape of a sample, where the format has one."""
    numbered: bool = False
    """Whether the features are known only by their position."""
    sparse: bool = False
    """Whether a feature that the file never mentions is zero."""
    decimal: str | None = None
    """The decimal mark, where it is declared or shows. Otherwise it is a point."""
    delimiter: str | None = None
    named_target: bool = False
    """Whether `target` picked the labels from among the file's arrays."""
    arrays: np.ndarray | None = None
    """Targets that are an array for each row, and so no column."""

    @classmethod
    def of_samples(cls, source: str, samples: np.ndarray, labels: Any) -> Self:
        """An array with one sample in each row, as the columns 1, 2, … and `label`."""
        if not samples.size:
            raise DstormError(f"{source} has no rows")
        check_size(source, len(samples), samples[0].size)
        if labels is not None and len(labels) != len(samples):
            raise DstormError(f"{source} has {len(samples):,} samples but {len(labels):,} labels")
        by_feature = np.ascontiguousarray(samples.reshape(len(samples), -1).T)
        columns = {str(number): values for number, values in enumerate(by_feature, 1)}
        table = cls(source, columns, target=LABEL, shape=samples.shape[1:] or (1,), numbered=True)
        if getattr(labels, "ndim", 1) > 1:
            table.arrays = labels
        elif labels is not None:
            columns[LABEL] = labels
        return table

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def where(self, row: int) -> str:
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {place}"

    def find(self, name: str, key: str) -> str:
        """The column that the user calls `name` under the setting `key`."""
        if found := self.lookup([name]):
            return found[name]
        hint = suggest(name, list(self.columns)[:2000])
        if name.isdigit() and self.delimiter and not self.numbered:
            hint += "; if the file has no header, set `header_line: 0`"
        raise DstormError(f"{self.source} has no column '{name}', which `{key}` names; {hint}")

    def lookup(self, names: Iterable[str]) -> dict[str, str]:
        """The columns for those `names` that are here, whatever their case and spacing."""
        names = list(names)
        exact = {name: name for name in names if name in self.columns}
        others = {name_key(name): name for name in self.columns if name not in exact}
        inexact = (name for name in names if name not in exact)
        return exact | {
            name: others[name_key(name)] for name in inexact if name_key(name) in others
        }


def text_column(values: Iterable[str | None]) -> pa.ChunkedArray:
    return pa.chunked_array([pa.array(values, pa.large_string())])


def array_column(source: str, array: np.ndarray) -> Column:
    """Numbers or text, one for each row; or an array of numbers for each."""
    array = np.atleast_1d(array)
    if array.size != len(array):
        if array.dtype.kind not in "biuf":
            raise DstormError(f"{source}: several targets for each row must be numbers")
        return array
    if array.dtype.kind == "S":
        array = np.char.decode(array, errors="backslashreplace")
    is_number = array.dtype.kind in "iuf"
    return array.ravel() if is_number else text_column(array.ravel().astype(str).tolist())


def check_size(source: str, rows: int, columns: int) -> None:
    """Refuse data that would not fit, before any memory is taken for it."""
    if columns > MAX_COLUMNS:
        raise DstormError(f"{source} has {columns:,} features; the limit is {MAX_COLUMNS:,}")
    if rows * columns > MAX_VALUES:
        raise DstormError(
            f"{source} has {rows:,} rows of {columns:,} features, or {rows * columns:,} values; "
            f"the limit is {MAX_VALUES:,}: use fewer rows or features"
        )


def check_distinct(source: str, names: list[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise DstormError(f"{source} has two columns called '{name}': rename or remove one")
        seen.add(name)
