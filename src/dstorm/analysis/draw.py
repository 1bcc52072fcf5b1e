"""Drawing everything that follows from a results folder. Nothing here trains or reads data."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from dstorm.analysis.remarks import warnings
from dstorm.analysis.report_options import EXPERIMENT_FIGURES, STUDY_FIGURES
from dstorm.analysis.results import Results, read_results
from dstorm.analysis.tables import comparisons, summary, sweep_tables
from dstorm.analysis.tables.latex import to_latex
from dstorm.analysis.tables.margins import margins_table
from dstorm.analysis.tables.table import Table, to_csv, to_markdown, to_text
from dstorm.analysis.tables.varied import varied_table
from dstorm.base.io.files import read_json, slug, write_bytes, write_text
from dstorm.base.io.text import one_line

_TABLES: dict[str, Callable[[Results], Table | None]] = {
    "summary": summary.summary_table,
    "intervals": summary.intervals_table,
    "differences": summary.differences_table,
    "targets": summary.targets_table,
    "runs": summary.runs_table,
    "sparse": summary.sparse_table,
    "margins": margins_table,
    "varied": varied_table,
    "published": comparisons.published_table,
    "ablation": comparisons.ablation_table,
    "sweeps": sweep_tables.sweeps_table,
    "slopes": sweep_tables.slopes_table,
}
_FORMS = {"csv": to_csv, "md": to_markdown, "tex": to_latex}
_OWN_TABLES = rf"({'|'.join(_TABLES)})\.({'|'.join(_FORMS)})"


def all_tables(results: Results) -> dict[str, Table]:
    return {name: table for name, make in _TABLES.items() if (table := make(results))}


def names_in(folder: Path) -> str:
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


def _own_figures(results: Results) -> str:
    """A user's own tuning_mine.png is not among them: only what is named after an experiment."""
    names = "|".join(re.escape(slug(name)) for name in (*results.settings, *results.varied))
    return rf"({STUDY_FIGURES}|({EXPERIMENT_FIGURES})_({names}))\.(png|pdf)"


def draw_tables(folder: Path) -> None:
    """Write tables/ as CSV, Markdown and LaTeX."""
    files = [
        (f"{name}.{suffix}", form(table).encode())
        for name, table in all_tables(read_results(Path(folder))).items()
        for suffix, form in _FORMS.items()
    ]
    _replace(Path(folder, "tables"), files, _OWN_TABLES)


def draw_figures(folder: Path) -> None:
    """Write figures/ as PDF and PNG."""
    from dstorm.analysis.figures import canvas, gallery

    results = read_results(Path(folder))

    def files() -> Iterator[tuple[str, bytes]]:
        for name, figure in gallery.all_figures(results):
            yield f"{name}.pdf", canvas.to_pdf(figure)
            yield (
                f"{name}.png",
                canvas.to_png(figure, dpi=130 if figure.get_figwidth() > 5 else 260),
            )

    with canvas.house_style(names_in(folder)):
        _replace(Path(folder, "figures"), files(), _own_figures(results))


def draw_report(folder: Path) -> None:
    """Write report.html. It does not need tables/ or figures/, then or later."""
    from dstorm.analysis.figures import canvas, gallery
    from dstorm.analysis.report.page import render_page

    results = read_results(Path(folder))
    with canvas.house_style(names_in(folder)):
        figures = dict(gallery.pictures(results))
        if opening := gallery.opening_curves(results):
            figures["curves_iterations"] = opening  # a name that no user's figure can have
        pictures = {
            name: canvas.to_png(figure, dpi=100 if figure.get_figwidth() > 5 else 160)
            for name, figure in figures.items()
        }
    write_text(Path(folder, "report.html"), render_page(results, all_tables(results), pictures))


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
