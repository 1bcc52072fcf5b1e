"""`Table`, which every reader gives: named columns, still as the file spelled them."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Self, TypeAlias

import numpy as np
import pyarrow as pa

from dstorm.base.errors import DstormError, suggest
from dstorm.base.io.text import tidy
from dstorm.data.data_settings import MISSING_VALUES
from dstorm.data.named_inputs import NamedInput
from dstorm.data.notation import MAX_EXACT, NUMBER, fold, name_key

MAX_VALUES = 2**30
MAX_COLUMNS = 1_000_000
MAX_SPARSE_COLUMNS = 2**25
MIN_SPARSE_FEATURES = 1000
"""The number of features from which data may stay sparse."""
LABEL = "label"
"""The name of the target column, in formats that give it none."""


@dataclass(slots=True)
class ParsedColumn:
    """A text file's column of plain numbers. Its text is read again only if it is asked for."""

    values: np.ndarray
    head: Sequence[str]
    """The first few cells."""
    text: Callable[[], pa.ChunkedArray]

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self.values.take(rows)


@dataclass(slots=True)
class SparseColumn:
    """One column of a SciPy CSC matrix, which many such columns share."""

    matrix: Any
    index: int

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def take(self, rows: np.ndarray) -> np.ndarray:
        start, stop = self.matrix.indptr[self.index : self.index + 2]
        filled = self.matrix.indices[start:stop]
        low = rows[0]
        high = rows[-1] + 1
        span = slice(*filled.searchsorted(np.array([low, high], filled.dtype)))
        values = np.zeros(high - low)
        values[filled[span] - low] += self.matrix.data[start:stop][span]
        return values[rows - low]


Column: TypeAlias = np.ndarray | ParsedColumn | SparseColumn | pa.ChunkedArray
"""Numbers, which `take` gives for some ascending rows; or else text."""


def is_text(column: Column) -> bool:
    return isinstance(column, pa.ChunkedArray)


@dataclass
class Table:
    """A file's rows, and all that its format declares about them."""

    source: str
    """The file's name, for messages."""
    columns: dict[str, Column]
    lines: np.ndarray | None = None
    """Each row's line in a text file."""
    target: str | None = None
    """The column that the format or the source declares as the target."""
    categorical: set[str] = field(default_factory=set)
    """Columns that the format declares as categories."""
    texts: set[str] = field(default_factory=set)
    """Columns that the format declares as text, however much they look like numbers."""
    literal: dict[str, list[str]] = field(default_factory=dict)
    """By column, declared values that would otherwise be taken for another, or for missing."""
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
    target_arrays: np.ndarray | None = None
    """Targets that are an array for each row, and so no column."""
    samples: Any = None
    """The features as one array or sparse matrix, in place of a column for each."""
    first_index: int = 1
    """The number that the first feature of `samples` goes by."""
    sample_names: list[str] | None = None
    """The columns that `samples` were gathered from, if any."""
    images: bool = False
    """Whether `samples` are bytes, as [rows, channels, height, width]."""
    named: list[NamedInput] = field(default_factory=list)
    """The entries of a dict of inputs, if `samples` holds them side by side."""

    @classmethod
    def of_samples(cls, source: str, samples: Any, labels: Any) -> Self:
        """The table of an array or sparse matrix with a sample in each row, and of any labels."""
        rows = samples.shape[0]
        shape = samples.shape[1:] or (1,)
        if not rows * prod(shape):
            raise DstormError(f"{source} has no rows")
        is_sparse = not isinstance(samples, np.ndarray)
        check_size(source, rows, prod(shape), is_sparse)
        if labels is not None and len(labels) != rows:
            raise DstormError(f"{source} has {rows:,} samples but {len(labels):,} labels")
        if is_sparse:
            from scipy.sparse import csr_array

            samples = csr_array(samples, dtype=np.float64)
            samples.sum_duplicates()
        table = cls(source, {}, target=LABEL, shape=shape, numbered=True, samples=samples)
        if getattr(labels, "ndim", 1) > 1:
            table.target_arrays = labels
        elif labels is not None:
            table.columns[LABEL] = labels
        return table

    def split_into_columns(self) -> Self:
        """The table with a column for each feature of `samples`, named by its number."""
        if self.samples is None:
            return self
        width = prod(self.samples.shape[1:])
        check_size(f"{self.source}, taken column by column,", 1, width)
        by_feature: Iterable[Column]
        if isinstance(self.samples, np.ndarray):
            by_feature = np.ascontiguousarray(self.samples.reshape(len(self), -1).T)
        else:
            matrix = self.samples.tocsc()
            by_feature = (SparseColumn(matrix, index) for index in range(width))
        columns = {str(n): column for n, column in enumerate(by_feature, self.first_index)}
        return replace(self, columns=columns | self.columns, samples=None)

    def sparse_matrix(self, names: list[str]) -> Any:
        """These columns as one CSR matrix, or None unless they are all sparse."""
        columns = [self.columns[name] for name in names]
        sparse = [column for column in columns if isinstance(column, SparseColumn)]
        if not names or len(sparse) < len(names):
            return None
        return sparse[0].matrix[:, [column.index for column in sparse]].tocsr()

    def declare_levels(self, name: str, levels: Iterable[str]) -> None:
        """These are the column's categories, however alike they look."""
        self.categorical.add(name)
        self._keep_apart(name, levels, set(map(fold, MISSING_VALUES)))

    def declare_text(self, name: str) -> None:
        """The column is text and not numbers, so that 007 and 7 are two values."""
        self.texts.add(name)
        values = self.columns[name].unique().drop_null().to_pylist()  # type: ignore[union-attr]
        self._keep_apart(name, filter(NUMBER.fullmatch, values), set())

    def _keep_apart(self, name: str, values: Iterable[str], marks: set[str]) -> None:
        """Add to `literal` the values that look like each other, or like `marks` for missing."""
        keys = {text: _likeness(text) for text in map(tidy, values) if text}
        counts = Counter(keys.values())
        apart = [text for text, key in keys.items() if counts[key] > 1 or fold(text) in marks]
        if apart:
            self.literal[name] = apart

    def __len__(self) -> int:
        if self.samples is not None:
            return self.samples.shape[0]
        return len(next(iter(self.columns.values()), ()))

    def where(self, row: int) -> str:
        """The file and the line of a row, for a message."""
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {place}"

    def find(self, name: str, key: str) -> str:
        """The column that the user calls `name` under the setting `key`."""
        if found := self.lookup([name]):
            return found[name]
        hint = suggest(name, list(self.columns)[:2000])
        if name.isdigit() and self.delimiter and not self.numbered:
            hint += "; if the file has no header, set `header_line: 0`"
        if self.delimiter and len(self.columns) < 3:
            hint += (
                f"; if {self.delimiter!r} is not what separates its cells, set `delimiter`, as in"
                " `delimiter: space`"
            )
        raise DstormError(f"{self.source} has no column '{name}', which `{key}` names; {hint}")

    def lookup(self, names: Iterable[str]) -> dict[str, str]:
        """The columns for those `names` that are here, whatever their case and spacing."""
        names = list(names)
        exact = {name: name for name in names if name in self.columns}
        if len(exact) == len(names):
            return exact
        others = {name_key(name): name for name in self.columns if name not in exact}
        inexact = (name for name in names if name not in exact)
        return exact | {
            name: others[name_key(name)] for name in inexact if name_key(name) in others
        }


def _likeness(text: str) -> float | str:
    """What is the same for the spellings that a table's reader would merge."""
    with suppress(ValueError):
        if NUMBER.fullmatch(text) and abs(float(text)) < MAX_EXACT:
            return float(text)
    return fold(text)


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


def is_too_large_for_dense(rows: int, columns: int) -> bool:
    return columns > MAX_COLUMNS or rows * columns > MAX_VALUES


def check_size(source: str, rows: int, columns: int, sparse: bool = False) -> None:
    """Refuse data that would not fit, before any memory is taken for it."""
    most = MAX_SPARSE_COLUMNS if sparse else MAX_COLUMNS
    if columns > most:
        kind = "sparse" if sparse else "dense"
        raise DstormError(
            f"{source} has {columns:,} features; the limit is {most:,} for {kind} data"
        )
    if not sparse and rows * columns > MAX_VALUES:
        raise DstormError(
            f"{source} has {rows:,} rows of {columns:,} features, or {rows * columns:,} values; "
            f"the limit is {MAX_VALUES:,} for dense data: use fewer rows or features"
        )


def check_distinct(source: str, names: list[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise DstormError(f"{source} has two columns called '{name}': rename or remove one")
        seen.add(name)
