"""The figures of curves against a cost: a row for each experiment, a panel for each metric."""

import math
from collections.abc import Iterator

from matplotlib.figure import Figure

from dstorm.analysis.figures import canvas
from dstorm.analysis.figures.curve_panels import (
    CurvePanel,
    Frame,
    cut_start_note,
    draw_curves,
    framed,
    in_groups,
    panels_of,
)
from dstorm.analysis.figures.style import TARGET, Style, method_styles
from dstorm.analysis.mean_curves import featured
from dstorm.analysis.outcomes import disclosures, display_names
from dstorm.analysis.report_options import FigureOptions
from dstorm.analysis.results import Experiment, Results
from dstorm.base.quantities import COSTS

_EXPERIMENTS_PER_PAGE = 8
_PANELS_PER_ROW = 4
_MAX_NOT_RUN = 4  # experiments that the footnote names
_LEGEND_CHARACTERS = 165
_NOTE_CHARACTERS = 190

# Heights in inches.
_HEADING = 0.25
_LEGEND = 0.27
_ROW = 2.7
_TEXT_LINE = 0.16


def curve_figures(results: Results) -> Iterator[tuple[str, Figure]]:
    """The pages for each cost that has a figure, named `passes`, `passes_2`, and so on."""
    for cost in (name for name in results.costs if COSTS[name].has_figure):
        experiments = [experiment for experiment in featured(results) if cost in experiment.costs]
        pages = math.ceil(len(experiments) / _EXPERIMENTS_PER_PAGE) or 1
        for page in range(1, pages + 1):
            notes = _footnotes(results, drawn=len(experiments))
            if page < pages:
                notes.append(f"Continued in curves_{cost}_{page + 1}.")
            on_page = experiments[(page - 1) * _EXPERIMENTS_PER_PAGE : page * _EXPERIMENTS_PER_PAGE]
            yield cost if page == 1 else f"{cost}_{page}", _page(results, on_page, cost, notes)


def _footnotes(results: Results, drawn: int) -> list[str]:
    notes = ["Means over seeds with bands of one standard deviation, or medians with quartiles."]
    if drawn < len(results.experiments):
        notes[0] += " The report has the curves of the other experiments."
    not_run = [name for name in results.settings if name not in results.experiments]
    notes += [f"{name} was {results.why_not_run(name)}." for name in not_run[:_MAX_NOT_RUN]]
    if len(not_run) > _MAX_NOT_RUN:
        notes.append(f"{len(not_run) - _MAX_NOT_RUN} more experiments were not run.")
    return notes


def _legend(figure: Figure, top: float, entries: list[tuple[str, Style]]) -> None:
    names = [name for name, _ in entries]
    handle_characters = 8
    fits = sum(len(name) + handle_characters for name in names) <= _LEGEND_CHARACTERS
    width = 60 if fits else _LEGEND_CHARACTERS // len(names) - handle_characters
    canvas.legend(
        figure,
        [canvas.legend_handle(style) for _, style in entries],
        [canvas.wrapped(name, width, lines=1) for name in names],
        loc="upper left",
        bbox_to_anchor=(0.04, 1 - top / figure.get_figheight()),
        borderaxespad=0,
        ncols=len(entries),
        handlelength=3,
        columnspacing=1.5,
    )


def _group_height(experiment: Experiment) -> float:
    """The inches that one group of methods takes: a legend, and its rows of panels."""
    return _LEGEND + math.ceil(len(experiment.figure_metrics) / _PANELS_PER_ROW) * _ROW


def _draw_experiment(
    figure: Figure,
    top: float,
    experiment: Experiment,
    panels: list[tuple[CurvePanel, Frame]],
    styles: dict[str, Style],
) -> float:
    """Draw its heading and panels from `top` inches down, and return where they end."""
    canvas.fit(canvas.write(figure, 0.12, top, experiment.name, size=11, weight="bold"), 11.7)
    top += _HEADING
    names = display_names([experiment])
    has_target = any(panel.target is not None for panel, _ in panels)
    for group in in_groups(list(names)):
        entries = [(names[label], styles[label]) for label in group]
        if has_target:
            entries.append((canvas.TARGET_LABEL, TARGET))
        _legend(figure, top, entries)
        for number, (panel, frame) in enumerate(panels):
            row, column = divmod(number, _PANELS_PER_ROW)
            left = 0.62 + 2.96 * column
            panel_top = top + _LEGEND + 0.25 + row * _ROW
            axes = canvas.panel(figure, left, panel_top, width=2.32, height=_ROW - 0.8)
            canvas.fit(axes.set_title(panel.title), 2.6)
            draw_curves(axes, panel, frame, {label: styles[label] for label in group})
        top += _group_height(experiment)
    return top


def _page(results: Results, experiments: list[Experiment], cost: str, notes: list[str]) -> Figure:
    options = FigureOptions(x=cost)
    rows = framed([panels_of(one, one.figure_metrics, options) for one in experiments], options)
    notes = [notes[0], *cut_start_note(rows), *notes[1:]]
    remarks = [
        canvas.wrapped(" ".join(disclosures(experiment)), _NOTE_CHARACTERS, lines=6)
        for experiment in experiments
    ]
    height = sum(
        _HEADING
        + _group_height(experiment) * len(in_groups(list(experiment.runs)))
        + _TEXT_LINE * len(remark.splitlines())
        for experiment, remark in zip(experiments, remarks, strict=True)
    )
    top = margin = 0.1
    figure = Figure(figsize=(12.0, margin + height + _TEXT_LINE * len(notes) + margin))
    styles = method_styles(results)
    for experiment, panels, remark in zip(experiments, rows, remarks, strict=True):
        top = _draw_experiment(figure, top, experiment, panels, styles)
        canvas.write(figure, 0.12, top, remark, size=8, color=canvas.GREY)
        top += _TEXT_LINE * len(remark.splitlines())
    footnote = "\n".join(canvas.wrapped(note, _NOTE_CHARACTERS, lines=1) for note in notes)
    canvas.write(figure, 0.12, top, footnote, size=8, color=canvas.GREY)
    return figure
