"""UCI's MiniBooNE_PID.txt: the numbers of signal and background rows, and then those rows."""

import re
from dataclasses import replace

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.formats.csv.delimited import read_delimited
from dstorm.data.formats.data_file import DataFile
from dstorm.data.raw_table import Table, text_column

TARGET = "signal"
"""OpenML's copy has this column, with False and True, and so gives the same arrays."""
_COUNTS = re.compile(r"[ \t]*(\d+)[ \t]+(\d+)[ \t]*(?=\n([ \t]*[-+.\deE]++){3,}+[ \t]*\n)")


def read_miniboone(text: str, file: DataFile) -> Table | None:
    """None unless line 1 is two counts, and no other target or header line is asked for."""
    settings = file.settings
    counts = _COUNTS.match(text)
    target = (settings.target_column or TARGET).casefold()
    if not counts or target != TARGET or settings.header_line:
        return None
    headless = settings.model_copy(update={"header_line": 0, "delimiter": " ", "target": None})
    table = read_delimited(text[counts.end() :], DataFile(file.path, headless, file.note))
    signal = int(counts[1])
    background = int(counts[2])
    if signal + background != len(table):
        if not settings.target:
            return None
        raise DstormError(
            f"{file.name}, line 1 counts {signal:,} signal and {background:,} background rows, but "
            f"{len(table):,} rows follow: the file may be cut off"
        )
    file.note(f"{file.name}: as line 1 counts them, the first {signal:,} rows are the signal")
    labels = text_column(["True", "False"]).take(np.repeat([0, 1], [signal, background]))
    return replace(table, columns=table.columns | {TARGET: labels}, target=TARGET)
