"""Excel's workbooks. A sheet is read by the rules for CSV, so it may have a title or totals."""

import csv
import io
import warnings
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

from dstorm.base.errors import DstormError, suggest
from dstorm.data.columns import listing
from dstorm.data.raw_table import check_size


def sheet_as_text(
    path: Path,
    content: bytes | None,
    wanted: str | None,
    decimal: str,
    part: str | None,
    note: Callable[[str], object],
) -> str:
    """With tabs between the cells, and a line for each row. A formula gives its stored value."""
    import openpyxl

    def written(cell: object) -> str:
        if isinstance(cell, float):
            return str(cell).replace(".", decimal)
        return "" if cell is None else " ".join(str(cell).split())

    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            file = io.BytesIO(content or path.read_bytes())
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [one for one in book.worksheets if wanted or one.sheet_state == "visible"]
            shown = [one.title for one in sorted(sheets, key=_is_only_remarks)]
            sheet = book[_chosen(path.name, shown, wanted, part, note)]
            width = 0
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                width = max(width, len(row))
                check_size(path.name, number, width)
                writer.writerow(map(written, row))
    except (DstormError, MemoryError):
        raise
    except Exception as error:  # the library lets its parsers' own errors through
        raise DstormError(f"{path.name} is damaged or not an xlsx workbook: {error}") from error
    rows = csv.reader(io.StringIO(text.getvalue()), delimiter="\t")
    text.seek(0)
    writer.writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


def _is_only_remarks(sheet: Any) -> bool:
    sheet.reset_dimensions()  # which some programs get wrong
    rows = islice(sheet.iter_rows(values_only=True), 100)
    return all(sum(cell is not None for cell in row) < 2 for row in rows)


def _chosen(
    source: str,
    names: list[str],
    wanted: str | None,
    part: str | None,
    note: Callable[[str], object],
) -> str:
    by_case = {name.casefold(): name for name in names}
    if wanted and wanted.casefold() not in by_case:
        raise DstormError(f"{source} has no sheet '{wanted}'; {suggest(wanted, names)}")
    name = by_case.get((wanted or part or "test").casefold(), names[0])
    if len(names) > 1 and not wanted:
        note(f"{source}: read the sheet '{name}' of {listing(names)}; `sheet` picks another")
    return name
