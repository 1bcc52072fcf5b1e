"""Excel's workbooks. A sheet is read by the rules for CSV, so it may have a title or totals."""

import csv
import io
import warnings
from dataclasses import replace
from itertools import islice
from typing import Any

from dstorm.base.errors import DstormError, suggest
from dstorm.data.formats.archives import Members
from dstorm.data.formats.csv.delimited import read_delimited
from dstorm.data.formats.data_file import DataFile
from dstorm.data.notes import listing
from dstorm.data.raw_table import Table, check_size

_SAMPLE_ROWS = 100


def from_archive(members: Members, file: DataFile) -> Table | None:
    if "xl/workbook.xml" not in members:
        return None
    file.confirm_format("xlsx")
    decimal = file.settings.decimal or "."  # of numbers that were typed as text
    as_tsv = file.settings.model_copy(update={"delimiter": "\t", "decimal": decimal})
    table = read_delimited(_sheet_as_tsv(file, decimal), replace(file, settings=as_tsv))
    return replace(table, delimiter="\t", decimal=file.settings.decimal)


def _sheet_as_tsv(file: DataFile, decimal: str) -> str:
    """A line for each row of the sheet. A formula gives its stored value."""
    import openpyxl

    def as_text(cell: object) -> str:
        if isinstance(cell, float):
            return str(cell).replace(".", decimal)
        return "" if cell is None else " ".join(str(cell).split())

    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    width = 0
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            content = io.BytesIO(file.unpacked or file.path.read_bytes())
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            sheet = book[_choose_sheet(book, file)]
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                width = max(width, len(row))
                check_size(file.name, number, width)
                writer.writerow(map(as_text, row))
    except (DstormError, MemoryError):
        raise
    except Exception as error:  # the library lets its parsers' own errors through
        raise DstormError(f"{file.name} is damaged or not an xlsx workbook: {error}") from error
    # Only now is the width known, to which all rows are padded.
    rows = csv.reader(io.StringIO(text.getvalue()), delimiter="\t")
    text.seek(0)
    writer.writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


def _choose_sheet(book: Any, file: DataFile) -> str:
    """The one that `sheet` names, or that is called as the part is, or else the first table."""
    wanted = file.settings.sheet
    sheets = [sheet for sheet in book.worksheets if wanted or sheet.sheet_state == "visible"]
    names = [sheet.title for sheet in sorted(sheets, key=_is_only_remarks)]
    by_case = {name.casefold(): name for name in names}
    if wanted and wanted.casefold() not in by_case:
        raise DstormError(f"{file.name} has no sheet '{wanted}'; {suggest(wanted, names)}")
    name = by_case.get((wanted or file.part or "test").casefold(), names[0])
    if len(names) > 1 and not wanted:
        file.note(
            f"{file.name}: read the sheet '{name}' of {listing(names)}; `sheet` picks another"
        )
    return name


def _is_only_remarks(sheet: Any) -> bool:
    sheet.reset_dimensions()  # which some programs get wrong
    rows = islice(sheet.iter_rows(values_only=True), _SAMPLE_ROWS)
    return all(sum(cell is not None for cell in row) < 2 for row in rows)
