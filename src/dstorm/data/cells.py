"""Reading the cells of a table's columns as numbers or as categories."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dstorm.base.errors import DstormError
from dstorm.base.io.text import tidy
from dstorm.base.natural_order import ascending
from dstorm.data.data_settings import MISSING_VALUES, DataSettings
from dstorm.data.notation import MAX_EXACT, NUMBER, fold, to_numbers
from dstorm.data.notes import Note, listing
from dstorm.data.raw_table import ParsedColumn, Table, is_text, text_column

MAX_FLOAT32 = float(np.finfo(np.float32).max)
_BLOCK_VALUES = 2**17


@dataclass
class Categories:
    """The categories that some rows of a column have."""

    codes: np.ndarray
    """Each row's place in `keys` and `names`, or −1 where it has no value."""
    keys: list[str]
    """What the spellings of one category have in common, in ascending order."""
    names: list[str]
    """The commonest spelling of each."""

    def among(self, keys: list[str]) -> np.ndarray:
        """Each row's place in other `keys`, or −1."""
        places = {key: place for place, key in enumerate(keys)}
        new_codes = [places.get(key, -1) for key in self.keys]
        return np.array([*new_codes, -1], np.int64)[self.codes]  # the code −1 picks the last


@dataclass
class Cells:
    """A table, and the study's rules for what is missing and what is the same.

    Row numbers are always given in ascending order.
    """

    table: Table
    settings: DataSettings
    note: Note

    @cached_property
    def _missing_texts(self) -> set[str]:
        return {"", *map(fold, self.settings.missing_values)}

    @cached_property
    def missing_numbers(self) -> np.ndarray:
        return missing_numbers(self.settings)

    def parse(self, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers in these rows, NaN where there is none; and the rows that hold other text."""
        column = self.table.columns[name]
        if not len(rows):
            return np.zeros(0), rows
        if not isinstance(column, pa.ChunkedArray):
            return self._mark_missing(column.take(rows).astype(np.float64)), rows[:0]
        span = column[rows[0] : rows[-1] + 1]
        values = to_numbers(span, self.table.decimal or ".")[rows - rows[0]]
        text_rows = rows[np.isnan(values)]
        if len(text_rows):
            codes, spellings = self._spellings(name, text_rows)
            is_missing = np.array([self._is_missing(text) for text in spellings])
            text_rows = text_rows[~is_missing[codes]]
        return self._mark_missing(values), text_rows

    def _mark_missing(self, values: np.ndarray) -> np.ndarray:
        """Put NaN in place of the numbers that stand for a missing value."""
        if len(self.missing_numbers):
            values[np.isin(values, self.missing_numbers)] = np.nan
        return values

    def number_blocks(
        self, names: list[str], rows: np.ndarray, remedy: str = ""
    ) -> Iterator[tuple[list[str], np.ndarray]]:
        """The `numbers` of many columns, a block at a time: its names, and [columns, rows]."""
        step = max(1, _BLOCK_VALUES // len(rows))
        for start in range(0, len(names), step):
            block = names[start : start + step]
            values = self._numbers_at_once(block, rows)
            if values is None:
                values = np.array([self.numbers(name, rows, remedy) for name in block])
            yield block, values

    def _numbers_at_once(self, names: list[str], rows: np.ndarray) -> np.ndarray | None:
        """None if a column is text, or has a value that `numbers` must refuse."""
        columns = [self.table.columns[name] for name in names]
        if any(map(is_text, columns)):
            return None
        values = self._mark_missing(np.array([column.take(rows) for column in columns], np.float64))
        highest = np.fmax.reduce(values, axis=None)
        lowest = np.fmin.reduce(values, axis=None)
        return None if highest > MAX_FLOAT32 or lowest < -MAX_FLOAT32 else values

    def numbers(self, name: str, rows: np.ndarray, remedy: str = "") -> np.ndarray:
        """The numbers in these rows, NaN where one is missing. Anything else is refused."""
        values, text_rows = self.parse(name, rows)
        self.check_numbers(name, rows, values, text_rows, remedy)
        return values

    def check_numbers(
        self, name: str, rows: np.ndarray, values: np.ndarray, text_rows: np.ndarray, remedy: str
    ) -> None:
        """Refuse any text or huge value that `parse` found. `remedy` ends the message."""
        too_large = rows[np.abs(values) > MAX_FLOAT32]
        faults = {"is not a number": text_rows, "is infinite or too large": too_large}
        for fault, wrong in faults.items():
            if len(wrong):
                raise DstormError(
                    f"{self.table.where(wrong[0])}: {self.text(name, wrong[0])!r:.60} in the "
                    f"column '{name}' {fault}; correct it or add it to `missing_values`{remedy}"
                )

    def text(self, name: str, row: int) -> str:
        """One cell, for a message."""
        _, (spelling,) = self._spellings(name, np.array([row]))
        return spelling

    def categories(self, name: str, rows: np.ndarray, report: bool = False) -> Categories:
        """Spellings that differ in case, spacing or the form of a number are one category.

        With `report`, a note says which spellings were merged.
        """
        codes, spellings = self._spellings(name, rows)
        keys = self._keys(name, spellings)
        counts: dict[str, Counter[str]] = {}
        for key, text, count in zip(keys, spellings, np.bincount(codes), strict=True):
            if key is not None:
                counts.setdefault(key, Counter())[text] += count
        order = ascending(counts)
        merged = [" = ".join(map(repr, counts[key])) for key in order if len(counts[key]) > 1]
        if report and merged:
            self.note(
                f"{self.table.source}: in '{name}', {listing(merged)}; "
                "`exact_spelling: true` keeps them apart"
            )
        places: dict[str | None, int] = {key: place for place, key in enumerate(order)}
        codes = np.array([places.get(key, -1) for key in keys], np.int64)[codes]
        commonest = [counts[key].most_common(1)[0][0] for key in order]
        return Categories(codes, keys=order, names=commonest)

    def _keys(self, name: str, spellings: list[str]) -> list[str | None]:
        """For each spelling, the key of its category, or None if it stands for a missing value."""
        values = to_numbers(text_column(spellings), self.table.decimal or ".")
        are_missing_numbers = np.isin(values, self.missing_numbers)
        # The study's own marks for "missing" come before what the file declares.
        own_marks = set(map(fold, {*self.settings.missing_values} - {*MISSING_VALUES}))
        literal = {text for text in self.table.literal.get(name, ()) if fold(text) not in own_marks}

        def key(text: str, value: float, is_missing_number: bool) -> str | None:
            if text in literal:
                return text
            if is_missing_number or self._is_missing(text):
                return None
            if self.settings.exact_spelling:
                return text
            if abs(value) < MAX_EXACT and NUMBER.fullmatch(text):
                return _shortest_spelling(np.float64(value))
            return text.casefold()

        return list(map(key, spellings, values, are_missing_numbers))

    def _is_missing(self, text: str) -> bool:
        return text.casefold() in self._missing_texts

    def _spellings(self, name: str, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Each row's place among the column's different texts, and those texts."""
        column = self.table.columns[name]
        if not len(rows):
            return rows, []
        if isinstance(column, ParsedColumn):
            column = self.table.columns[name] = column.text()
        if not isinstance(column, pa.ChunkedArray):
            distinct, codes = np.unique(column.take(rows), return_inverse=True)
            return codes, [_shortest_spelling(value) for value in distinct]
        chosen = column if len(rows) == len(column) else column.take(rows)
        encoded = pc.fill_null(chosen.combine_chunks(), "").dictionary_encode()
        return encoded.indices.to_numpy(), [tidy(text) for text in encoded.dictionary.to_pylist()]


class Selection(NamedTuple):
    """Some rows of a table, such as the training rows."""

    cells: Cells
    rows: np.ndarray


def missing_numbers(settings: DataSettings) -> np.ndarray:
    """Those of the `missing_values` that are numbers, such as −999."""
    values = to_numbers(text_column(settings.missing_values), ".")
    return values[~np.isnan(values)]


def _shortest_spelling(value: np.number) -> str:
    return "" if np.isnan(value) else str(value + 0).removesuffix(".0")  # + 0 turns −0 into 0
