"""Drawing everything that follows from a results folder. Nothing here trains or reads data."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from dstorm.analysis import sweeps
from dstorm.analysis.figures.style import method_styles
from dstorm.analysis.outcomes import warnings
from dstorm.analysis.results import Results, read_results
from dstorm.analysis.tables import comparisons, summary, sweep_tables
from dstorm.analysis.tables.latex import to_latex
from dstorm.analysis.tables.table import Table, to_csv, to_markdown, to_text
from dstorm.base.files import read_json, slug, write_bytes, write_text
from dstorm.base.text import one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES: dict[str, Callable[[Results], Table | None]] = {
    "summary": summary.summary_table,
    "intervals": summary.intervals_table,
    "differences": summary.differences_table,
    "targets": summary.targets_table,
    "runs": summary.runs_table,
    "sparse": summary.sparse_table,
    "published": comparisons.published_table,
    "ablation": comparisons.ablation_table,
    "sweeps": sweep_tables.sweeps_table,
    "slopes": sweep_tables.slopes_table,
}
_FORMS = {"csv": to_csv, "md": to_markdown, "tex": to_latex}
_OWN_TABLES = rf"({'|'.join(_TABLES)})\.({'|'.join(_FORMS)})"
_OWN_FIGURES = (
    r"(curves_(iterations|passes|simulated_seconds)(_\d+)?|graphs|rounds|partitions|sweep_.+)"
)
_OWN_FIGURES += r"\.(png|pdf)"


def _tables(results: Results) -> dict[str, Table]:
    return {name: table for name, make in _TABLES.items() if (table := make(results))}


def _pictures(results: Results) -> Iterator[tuple[str, "Figure"]]:
    """The figures that the report shows as they are, by file name."""
    from dstorm.analysis.figures.plot_setup import graphs_figure, partitions_figure, rounds_figure
    from dstorm.analysis.figures.plot_sweeps import sweep_figure

    if results.experiments:
        yield "graphs", graphs_figure(results)
        if figure := rounds_figure(results):
            yield "rounds", figure
        yield "partitions", partitions_figure(results)
    for sweep in sweeps.measure_sweeps(results):
        yield f"sweep_{slug(sweep.title)}", sweep_figure(sweep, method_styles(results))


def _names(folder: Path) -> str:
    """A text that holds every name of a method, experiment, class or agent."""
    return str(read_json(Path(folder, "study.json")))


def _replace(folder: Path, files: Iterable[tuple[str, bytes]], own: str) -> None:
    """Write `files`, then remove those of an earlier drawing. A user's own files stay."""
    written = set()
    for name, content in files:
        write_bytes(folder / name, content)
        written.add(name.casefold())
    for path in folder.iterdir():
        if re.fullmatch(own, path.name) and path.name.casefold() not in written:
            with suppress(FileNotFoundError):
                path.unlink()


def draw_tables(folder: Path) -> None:
    """Write tables/ as CSV, Markdown and LaTeX."""
    files = [
        (f"{name}.{suffix}", form(table).encode())
        for name, table in _tables(read_results(Path(folder))).items()
        for suffix, form in _FORMS.items()
    ]
    _replace(Path(folder, "tables"), files, _OWN_TABLES)


def draw_figures(folder: Path) -> None:
    """Write figures/ as PDF and PNG."""
    from dstorm.analysis.figures import canvas, plot_curves

    results = read_results(Path(folder))

    def files() -> Iterator[tuple[str, bytes]]:
        for figures in (plot_curves.curve_figures(results), _pictures(results)):
            for name, figure in figures:
                yield f"{name}.pdf", canvas.to_pdf(figure)
                yield f"{name}.png", canvas.to_png(figure, dpi=130)

    with canvas.house_style(_names(folder)):
        _replace(Path(folder, "figures"), files(), _OWN_FIGURES)


def draw_report(folder: Path) -> None:
    """Write report.html. It does not need tables/ or figures/, then or later."""
    from dstorm.analysis.figures import canvas
    from dstorm.analysis.report.page import render_page

    results = read_results(Path(folder))
    with canvas.house_style(_names(folder)):
        pictures = {name: canvas.to_png(figure, dpi=100) for name, figure in _pictures(results)}
    write_text(Path(folder, "report.html"), render_page(results, _tables(results), pictures))


def redraw(folder: Path) -> None:
    """Write the tables, the figures and the report."""
    draw_tables(folder)
    draw_figures(folder)
    draw_report(folder)


def terminal_summary(folder: Path) -> str:
    """The table, the warnings and where the results are, as plain text."""
    results = read_results(Path(folder))
    blocks = [
        one_line(f"{results.name}: mean ± standard deviation over seeds (* best, + second best)"),
        to_text(summary.summary_table(results)),
    ]
    if slopes := sweep_tables.slopes_table(results):
        blocks.append(to_text(slopes))
    records = [experiment.record for experiment in results.experiments.values()]
    notes = dict.fromkeys(note for one in records for note in one.data.notes + one.graph.notes)
    remarks = [f"Note: {note}" for note in notes] + [f"Warning: {w}" for w in warnings(results)]
    for lines in (comparisons.verdicts(results), remarks):
        if lines:
            blocks.append("\n".join(map(one_line, lines)))
    places = {"Report": "report.html", "Tables": "tables", "Figures": "figures"}
    blocks.append(
        "\n".join(f"{what + ':':8} {Path(folder, name)}" for what, name in places.items())
    )
    return "\n\n".join(blocks)
