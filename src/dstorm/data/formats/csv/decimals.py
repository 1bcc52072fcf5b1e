"""Telling a file's decimal mark: 1,5 settles it, but 1,500 does not."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dstorm.base.errors import DstormError
from dstorm.data.fitted import NumberFeature
from dstorm.data.formats.data_file import DataFile
from dstorm.data.notation import is_number, matches
from dstorm.data.raw_table import ParsedColumn, Table, text_column

_REMEDY = 'set `decimal: ","` or `decimal: "."`'

Examples = dict[str, tuple[str, int]]
"""For a mark, the column and the row of the first cell that shows it."""


def decimal_mark(table: Table, file: DataFile) -> str | None:
    """The mark that the number columns show, if any; or else that of a similar training file."""
    proofs, doubts = _find_examples(table, _irrelevant_columns(table, file))

    def cell(name: str, row: int) -> str:
        column: Any = table.columns[name]
        text = column.head[row] if isinstance(column, ParsedColumn) else column[row].as_py()
        return f"{table.where(row)}: {text!r} in the column '{name}'"

    if len(proofs) == 2:
        raise DstormError(
            f"{cell(*proofs[','])} has a decimal comma, but {cell(*proofs['.'])} has a decimal "
            "point; write them alike, or list a column of codes under `categorical`"
        )
    if proofs:
        return next(iter(proofs))
    training = file.preparation.file if file.preparation else None
    if training and training.delimiter == table.delimiter and training.decimal:
        return training.decimal
    doubt = doubts.get(",")
    # Programs write 1.500 for one and a half. Only beside semicolons may it well be thousands.
    if not doubt and table.delimiter == ";":
        doubt = doubts.get(".")
    if doubt:
        raise DstormError(f"{cell(*doubt)} may have a decimal mark or a thousands mark: {_REMEDY}")
    return None


def _irrelevant_columns(table: Table, file: DataFile) -> set[str]:
    """Those that will not be read as numbers."""
    preparation = file.preparation
    if preparation and not table.numbered:
        numeric = [f.name for f in preparation.features if isinstance(f, NumberFeature)]
        if used := table.lookup([*numeric, preparation.targets.column]):
            return set(table.columns) - set(used.values())
    return set(table.lookup([*file.settings.drop, *file.settings.categorical]).values())


def _find_examples(table: Table, skipped: set[str]) -> tuple[Examples, Examples]:
    """Cells that are a number with just one of the marks, and cells that are one with either."""
    proofs: Examples = {}
    doubts: Examples = {}
    for name, column in table.columns.items():
        # Once one mark is proved, only the other can tell anything more.
        unproved = {".", ","} - set(proofs)
        if isinstance(column, ParsedColumn):  # it has no comma; its first cells may prove a point
            if "." not in unproved or "." not in "".join(column.head):
                continue
            column = text_column(column.head)
        if name in skipped or not any(_has(column, mark).any() for mark in unproved):
            continue
        with_point = is_number(column, ".")
        with_comma = is_number(column, ",")
        numbers = with_point | with_comma
        codes = ~numbers & matches(column, r"\d")
        if np.count_nonzero(numbers) < np.count_nonzero(codes):
            continue
        for mark, proves in ((".", with_point & ~with_comma), (",", with_comma & ~with_point)):
            if proves.any():
                proofs.setdefault(mark, (name, int(proves.argmax())))
            ambiguous = with_point & with_comma & _has(column, mark)
            if ambiguous.any():
                doubts.setdefault(mark, (name, int(ambiguous.argmax())))
    return proofs, doubts


def _has(texts: pa.ChunkedArray, mark: str) -> np.ndarray:
    return pc.match_substring(texts, mark).to_numpy()
