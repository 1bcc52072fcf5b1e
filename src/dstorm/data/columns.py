"""Reading a table's column as numbers or as categories."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dstorm.base.errors import DstormError
from dstorm.base.io.text import tidy
from dstorm.base.natural_order import ascending
from dstorm.data.data_settings import MISSING_VALUES, DataSettings
from dstorm.data.notation import NUMBER, fold, to_numbers
from dstorm.data.raw_table import Parsed, Table, is_text, text_column

LARGEST = float(np.finfo(np.float32).max)
_BLOCK_VALUES = 2**17


@dataclass
class Categories:
    """Each row's place in `keys` and `names`, or −1 where it has no value."""

    codes: np.ndarray
    keys: list[str]
    """What the spellings of one category have in common, in ascending order."""
    names: list[str]
    """The commonest spelling of each."""

    def among(self, keys: list[str]) -> np.ndarray:
        """Each row's place in other `keys`, or −1."""
        places = {key: place for place, key in enumerate(keys)}
        return np.array([*(places.get(key, -1) for key in self.keys), -1], np.int64)[self.codes]


@dataclass
class Cells:
    """A table, and the study's rules for what is missing and what is the same.

    Row numbers are always given in ascending order.
    """

    table: Table
    settings: DataSettings
    note: Callable[[str], object]

    @cached_property
    def _missing_texts(self) -> set[str]:
        return {"", *map(fold, self.settings.missing_values)}

    @cached_property
    def missing_numbers(self) -> np.ndarray:
        values = to_numbers(text_column(self.settings.missing_values), ".")
        return values[~np.isnan(values)]

    def parse(self, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers in these rows, NaN where there is none; and the rows that hold other text."""
        column = self.table.columns[name]
        if not len(rows):
            return np.zeros(0), rows
        if not isinstance(column, pa.ChunkedArray):
            values, texts = column.take(rows).astype(np.float64), rows[:0]
        else:
            span = column[rows[0] : rows[-1] + 1]
            values = to_numbers(span, self.table.decimal or ".")[rows - rows[0]]
            texts = rows[np.isnan(values)]
            if len(texts):
                codes, spellings = self._spellings(name, texts)
                texts = texts[~np.array([self._is_missing(text) for text in spellings])[codes]]
        return self._with_gaps(values), texts

    def _with_gaps(self, values: np.ndarray) -> np.ndarray:
        if len(self.missing_numbers):
            values[np.isin(values, self.missing_numbers)] = np.nan
        return values

    def blocks(
        self, names: list[str], rows: np.ndarray, remedy: str = ""
    ) -> Iterator[tuple[list[str], np.ndarray]]:
        """The `numbers` of many columns: some names at a time, and a matrix with a row for each."""
        step = max(1, _BLOCK_VALUES // len(rows))
        for start in range(0, len(names), step):
            some = names[start : start + step]
            columns = [self.table.columns[name] for name in some]
            if not any(map(is_text, columns)):
                values = self._with_gaps(np.array([one.take(rows) for one in columns], np.float64))
                if not (
                    np.fmax.reduce(values, None) > LARGEST
                    or np.fmin.reduce(values, None) < -LARGEST
                ):
                    yield some, values
                    continue
            yield some, np.array([self.numbers(name, rows, remedy) for name in some])

    def numbers(self, name: str, rows: np.ndarray, remedy: str = "") -> np.ndarray:
        """The numbers in these rows, NaN where one is missing. Anything else is refused."""
        values, texts = self.parse(name, rows)
        self.check_numbers(name, rows, values, texts, remedy)
        return values

    def check_numbers(
        self, name: str, rows: np.ndarray, values: np.ndarray, texts: np.ndarray, remedy: str
    ) -> None:
        too_large = rows[np.abs(values) > LARGEST]
        for wrong, fault in ((texts, "is not a number"), (too_large, "is infinite or too large")):
            if len(wrong):
                raise DstormError(
                    f"{self.table.where(wrong[0])}: {self.text(name, wrong[0])!r:.60} in the "
                    f"column '{name}' {fault}; correct it or add it to `missing_values`{remedy}"
                )

    def text(self, name: str, row: int) -> str:
        return self._spellings(name, np.array([row]))[1][0]

    def categories(self, name: str, rows: np.ndarray, report: bool = False) -> Categories:
        """Spellings that differ in case, spacing or the form of a number are one category."""
        codes, spellings = self._spellings(name, rows)
        values = to_numbers(text_column(spellings), self.table.decimal or ".")
        absent = np.isin(values, self.missing_numbers)
        # The study's own marks for "missing" come before what the file declares.
        asked = set(map(fold, {*self.settings.missing_values} - {*MISSING_VALUES}))
        literal = {text for text in self.table.literal.get(name, ()) if fold(text) not in asked}
        keys = [
            text
            if text in literal
            else (None if gone or self._is_missing(text) else self._key(text, value))
            for text, value, gone in zip(spellings, values, absent, strict=True)
        ]
        forms: dict[str, Counter[str]] = {}
        for key, text, count in zip(keys, spellings, np.bincount(codes), strict=True):
            if key is not None:
                forms.setdefault(key, Counter())[text] += count
        order = ascending(forms)
        merged = [" = ".join(map(repr, forms[key])) for key in order if len(forms[key]) > 1]
        if report and merged:
            self.note(
                f"{self.table.source}: in '{name}', {listing(merged)}; "
                "`exact_spelling: true` keeps them apart"
            )
        places: dict[str | None, int] = {key: place for place, key in enumerate(order)}
        codes = np.array([places.get(key, -1) for key in keys], np.int64)[codes]
        return Categories(codes, order, [forms[key].most_common(1)[0][0] for key in order])

    def _is_missing(self, text: str) -> bool:
        return text.casefold() in self._missing_texts

    def _key(self, text: str, value: float) -> str:
        if self.settings.exact_spelling:
            return text
        # Beyond 15 digits, different codes would be the same float.
        if abs(value) < 1e15 and NUMBER.fullmatch(text):
            return _shortest(np.float64(value))
        return text.casefold()

    def _spellings(self, name: str, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        column = self.table.columns[name]
        if not len(rows):
            return rows, []
        if isinstance(column, Parsed):
            column = self.table.columns[name] = column.text()
        if not isinstance(column, pa.ChunkedArray):
            distinct, codes = np.unique(column.take(rows), return_inverse=True)
            return codes, [_shortest(value) for value in distinct]
        chosen = column if len(rows) == len(column) else column.take(rows)
        encoded = pc.fill_null(chosen.combine_chunks(), "").dictionary_encode()
        return encoded.indices.to_numpy(), [tidy(text) for text in encoded.dictionary.to_pylist()]


def _shortest(value: np.number) -> str:
    return "" if np.isnan(value) else str(value + 0).removesuffix(".0")


def listing(items: Iterable[object], most: int = 8) -> str:
    texts = list(map(str, items))
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
