"""The reader of CSV and TSV files, which takes any text that no other format recognises."""

from dstorm.data.formats.csv.delimited import read_delimited
from dstorm.data.formats.csv.miniboone import read_miniboone
from dstorm.data.formats.data_file import DataFile
from dstorm.data.raw_table import Table


def recognises(start: str) -> bool:
    return True


def from_text(text: str, file: DataFile) -> Table:
    table = read_miniboone(text, file)
    return read_delimited(text, file) if table is None else table
