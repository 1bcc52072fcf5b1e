"""Telling a file's decimal mark: 1,5 settles it, but 1,500 does not."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dstorm.base.errors import DstormError
from dstorm.data.data_settings import DataSettings
from dstorm.data.notation import is_number, matches
from dstorm.data.raw_table import Parsed, Table, text_column

_REMEDY = 'set `decimal: ","` or `decimal: "."`'


def decimal_mark(table: Table, settings: DataSettings, like: dict[str, Any] | None) -> str | None:
    """The mark that the number columns show, if any. `like` describes the training file."""
    proofs: dict[str, tuple[str, int]] = {}
    doubts: dict[str, tuple[str, int]] = {}
    skipped = set(table.lookup([*settings.drop, *settings.categorical]).values())
    if like and not table.numbered:
        numeric = [feature["name"] for feature in like["features"] if "mean" in feature]
        if used := table.lookup([*numeric, like["target"]]):
            skipped = set(table.columns) - set(used.values())
    for name, column in table.columns.items():
        # Once one mark is proved, only the other can tell anything more.
        telling = {".", ","} - set(proofs)
        if isinstance(column, Parsed):  # it has no comma, and its first cells may prove a point
            if "." not in telling or "." not in "".join(column.head):
                continue
            column = text_column(column.head)
        if name in skipped or not any(_has(column, mark).any() for mark in telling):
            continue
        point, comma = is_number(column, "."), is_number(column, ",")
        if np.count_nonzero(point | comma) < np.count_nonzero(
            ~(point | comma) & matches(column, r"\d")
        ):
            continue
        for mark, proves in ((".", point & ~comma), (",", comma & ~point)):
            if proves.any():
                proofs.setdefault(mark, (name, int(proves.argmax())))
            if (either := point & comma & _has(column, mark)).any():
                doubts.setdefault(mark, (name, int(either.argmax())))

    def cell(name: str, row: int) -> str:
        column: Any = table.columns[name]
        text = column.head[row] if isinstance(column, Parsed) else column[row].as_py()
        return f"{table.where(row)}: {text!r} in the column '{name}'"

    if len(proofs) == 2:
        raise DstormError(
            f"{cell(*proofs[','])} has a decimal comma, but {cell(*proofs['.'])} has a decimal "
            "point; write them alike, or list a column of codes under `categorical`"
        )
    if proofs:
        return next(iter(proofs))
    if like and like["delimiter"] == table.delimiter and like["decimal"]:
        return like["decimal"]
    # Programs write 1.500 for one and a half. Only beside semicolons may it well be thousands.
    if doubt := doubts.get(",") or (doubts.get(".") if table.delimiter == ";" else None):
        raise DstormError(f"{cell(*doubt)} may have a decimal mark or a thousands mark: {_REMEDY}")
    return None


def _has(texts: pa.ChunkedArray, mark: str) -> np.ndarray:
    return pc.match_substring(texts, mark).to_numpy()
