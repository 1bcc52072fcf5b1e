"""Drawing everything that follows from a results folder. Nothing here trains or reads data."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from dstorm.analysis.figures.catalogue import file_pattern
from dstorm.analysis.remarks import warnings
from dstorm.analysis.results import Results, read_results
from dstorm.analysis.tables import comparisons, summary, sweep_tables
from dstorm.analysis.tables.latex import to_latex
from dstorm.analysis.tables.margins import margins_table
from dstorm.analysis.tables.table import Table, to_csv, to_markdown, to_text
from dstorm.analysis.tables.targets import targets_table
from dstorm.analysis.tables.varied import varied_table
from dstorm.base.io.files import read_json, write_bytes, write_text
from dstorm.base.io.text import one_line

_TABLES: dict[str, Callable[[Results], Table | None]] = {
    "summary": summary.summary_table,
    "intervals": summary.intervals_table,
    "differences": summary.differences_table,
    "targets": targets_table,
    "runs": summary.runs_table,
    "sparse": summary.sparse_table,
    "margins": margins_table,
    "varied": varied_table,
    "published": comparisons.published_table,
    "ablation": comparisons.ablation_table,
    "sweeps": sweep_tables.sweeps_table,
    "slopes": sweep_tables.slopes_table,
}
"""By the name of its files, the function that makes a table, or None if the study has no such."""
_FORMATS = {"csv": to_csv, "md": to_markdown, "tex": to_latex}


def all_tables(results: Results) -> dict[str, Table]:
    tables = {name: make(results) for name, make in _TABLES.items()}
    return {name: table for name, table in tables.items() if table}


def label_text(folder: Path) -> str:
    """A text with every name of a method, experiment, class or agent, to choose fonts by."""
    return str(read_json(Path(folder, "study.json")))


def _replace_files(folder: Path, files: Iterable[tuple[str, bytes]], generated: str) -> None:
    """Write `files`, then remove any other whose name matches the pattern `generated`.

    Those are left from an earlier drawing. A user's own files stay.
    """
    written = set()
    for name, content in files:
        write_bytes(folder / name, content)
        written.add(name.casefold())
    for path in folder.iterdir():
        if re.fullmatch(generated, path.name) and path.name.casefold() not in written:
            with suppress(FileNotFoundError):
                path.unlink()


def draw_tables(folder: Path) -> None:
    """Write tables/ as CSV, Markdown and LaTeX."""
    files = [
        (f"{name}.{suffix}", render(table).encode())
        for name, table in all_tables(read_results(Path(folder))).items()
        for suffix, render in _FORMATS.items()
    ]
    generated = rf"({'|'.join(_TABLES)})\.({'|'.join(_FORMATS)})"
    _replace_files(Path(folder, "tables"), files, generated)


def draw_figures(folder: Path) -> None:
    """Write figures/ as PDF and PNG."""
    from dstorm.analysis.figures import canvas, gallery

    results = read_results(Path(folder))

    def files() -> Iterator[tuple[str, bytes]]:
        for drawing in gallery.all_figures(results):
            dpi = 130 if canvas.is_wide(drawing.figure) else 260
            yield f"{drawing.name}.pdf", canvas.to_pdf(drawing.figure)
            yield f"{drawing.name}.png", canvas.to_png(drawing.figure, dpi)

    generated = rf"({file_pattern([*results.settings, *results.varied])})\.(png|pdf)"
    with canvas.house_style(label_text(folder)):
        _replace_files(Path(folder, "figures"), files(), generated)


def draw_report(folder: Path) -> None:
    """Write report.html. It does not need tables/ or figures/, then or later."""
    from dstorm.analysis.figures import canvas, gallery
    from dstorm.analysis.report.page import render_page

    results = read_results(Path(folder))
    with canvas.house_style(label_text(folder)):
        page = render_page(results, all_tables(results), list(gallery.report_figures(results)))
    write_text(Path(folder, "report.html"), page)


def redraw(folder: Path) -> None:
    """Write the tables, the figures and the report."""
    draw_tables(folder)
    draw_figures(folder)
    draw_report(folder)


def terminal_summary(folder: Path) -> str:
    """The table, the warnings and where the results are, as plain text."""
    results = read_results(Path(folder))
    heading = one_line(f"{results.name}: mean ± standard deviation over seeds")
    blocks = [
        f"{heading}\n* the best and those tied with it, + second to a sole best",
        to_text(summary.summary_table(results)),
    ]
    if slopes := sweep_tables.slopes_table(results):
        blocks.append(to_text(slopes))
    notes = []
    for experiment in results.experiments.values():
        notes += experiment.stored.data.notes + experiment.stored.graph.notes
    remarks = [f"Note: {note}" for note in dict.fromkeys(notes)]
    remarks += [f"Warning: {warning}" for warning in warnings(results)]
    for lines in (comparisons.verdicts(results), remarks):
        if lines:
            blocks.append("\n".join(map(one_line, lines)))
    blocks.append(
        f"Report:  {Path(folder, 'report.html')}\n"
        f"Tables:  {Path(folder, 'tables')}\n"
        f"Figures: {Path(folder, 'figures')}"
    )
    return "\n\n".join(blocks)
