"""UCI's MiniBooNE_PID.txt: the numbers of signal and background rows, and then those rows."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.data_settings import DataSettings
from dstorm.data.formats.delimited import read_delimited
from dstorm.data.raw_table import Table, text_column

TARGET = "signal"
"""OpenML's copy has this column, with False and True, and so gives the same arrays."""
_START = re.compile(r"[ \t]*(\d+)[ \t]+(\d+)[ \t]*(?=\n([ \t]*[-+.\deE]++){3,}+[ \t]*\n)")


def read_counted(
    source: str, text: str, settings: DataSettings, note: Callable[[str], object]
) -> Table | None:
    """None unless line 1 is two counts, and no column is asked for by its number."""
    start, asked = _START.match(text), (settings.target_column or TARGET).casefold()
    if not start or asked != TARGET or settings.header_line:
        return None
    layout = settings.model_copy(update={"header_line": 0, "delimiter": " ", "target": None})
    table = read_delimited(source, text[start.end() :], layout, note, None, labelled=False)
    counts = int(start[1]), int(start[2])
    if sum(counts) != len(table):
        if not settings.target:
            return None
        raise DstormError(
            f"{source}, line 1 counts {counts[0]:,} signal and {counts[1]:,} background rows, but "
            f"{len(table):,} rows follow: the file may be cut off"
        )
    note(f"{source}: as line 1 counts them, the first {counts[0]:,} rows are the signal")
    labels = text_column(["True", "False"]).take(np.repeat([0, 1], counts))
    return replace(table, columns=table.columns | {TARGET: labels}, target=TARGET)
