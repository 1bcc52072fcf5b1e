"""The figures of curves against a cost: a row for each experiment, a panel for each metric."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dstorm.analysis.figures import canvas, scales
from dstorm.analysis.figures.style import Style, method_styles
from dstorm.analysis.mean_curves import (
    Curve,
    curve_title,
    curves_of,
    featured,
    needs_log_x,
    needs_log_y,
)
from dstorm.analysis.outcomes import disclosures, display_names
from dstorm.analysis.results import Experiment, Results
from dstorm.base.quantities import COSTS, Quantity

MAX_RECORDS = 101
_MAX_METHODS = 6  # in one panel; more are drawn in groups
_GROUP_SIZE = 4
_EXPERIMENTS_PER_PAGE = 8
_PANELS_PER_ROW = 4
_MARKERS_PER_CURVE = 5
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


def in_groups(labels: list[str]) -> list[list[str]]:
    """The labels in groups of about equal size, each few enough for one panel."""
    if len(labels) <= _MAX_METHODS:
        return [labels]
    count = math.ceil(len(labels) / _GROUP_SIZE)
    return [labels[i * len(labels) // count : (i + 1) * len(labels) // count] for i in range(count)]


def draw_curves(
    axes: Axes,
    curves: dict[str, Curve],
    styles: dict[str, Style],
    cost: str,
    metric: Quantity,
    x_scale: str = "auto",
    y_scale: str = "auto",
) -> None:
    """Draw one panel. Curves without a style are grey, so that all groups have the same axes."""
    log_x = scales.is_log(x_scale, auto=needs_log_x(cost, curves.values()))
    log_y = scales.is_log(y_scale, auto=needs_log_y(metric, curves.values()))
    axes.set_xlabel(COSTS[cost].title)
    bands = [curve.after_start(metric) for curve in curves.values()]
    if log_y:  # a band that dips towards zero must not stretch the axis
        bands = [np.maximum(band, band[0] / 3) for band in bands]
    first = 1 if log_x else 0  # iteration 0 would take up half of a log axis
    xs = np.concatenate([[], *(curve.costs[cost][first:] for curve in curves.values())])
    ys = np.concatenate([[], *map(np.ravel, bands)])
    if not scales.fit_axes(axes, xs, ys, log_x, log_y):
        canvas.say_empty(axes, "no finite value" if curves else "no run was kept")
        return
    if not log_x:
        axes.set_xlim(left=0)

    for label, curve in curves.items():
        x = curve.costs[cost][first:]
        band = curve.bands[metric.column][:, first:]
        visible = np.isfinite(band[0])
        if log_x:
            visible &= x > 0
        if log_y:
            visible &= band[0] > 0
        x = x[visible]
        mean, low, high = band[:, visible]
        if label not in styles:
            axes.plot(x, mean, color="#d4d4d4", lw=0.7, zorder=0.9, path_effects=canvas.ROUNDED)
            continue
        style = styles[label]
        if log_y:
            low = np.maximum(low, axes.get_ylim()[0])
        if (high > low).any():
            canvas.shade(axes, x, low, high, color=style.colour, alpha=0.16)
        offset = (1 + list(styles).index(label)) / len(styles)
        marked = _marker_indices(np.log(x) if log_x else x, offset)
        look = canvas.line_look(style, width=1.2)
        axes.plot(
            x, mean, **look, marker=style.marker, ms=3.5, mew=0, markevery=marked, label=label
        )


def _marker_indices(x: np.ndarray, offset: float) -> list[int]:
    """Evenly spaced records. Each method has its own `offset`, so that equal curves both show."""
    if not len(x):
        return []
    shares = (np.arange(_MARKERS_PER_CURVE) + offset) / _MARKERS_PER_CURVE
    return list(np.searchsorted(x, x[0] + 0.999 * shares * np.ptp(x)))


def _footnotes(results: Results, drawn: int) -> list[str]:
    notes = ["Means over seeds with bands of one standard deviation, or medians with quartiles."]
    if drawn < len(results.experiments):
        notes[0] += " The report has the curves of the other experiments."
    not_run = [name for name in results.settings if name not in results.experiments]
    notes += [f"{name} was {results.why_not_run(name)}." for name in not_run[:_MAX_NOT_RUN]]
    if len(not_run) > _MAX_NOT_RUN:
        notes.append(f"{len(not_run) - _MAX_NOT_RUN} more experiments were not run.")
    return notes


def _legend(figure: Figure, top: float, names: list[str], styles: list[Style]) -> None:
    handle_characters = 8
    fits = sum(len(name) + handle_characters for name in names) <= _LEGEND_CHARACTERS
    width = 60 if fits else _LEGEND_CHARACTERS // len(names) - handle_characters
    canvas.legend(
        figure,
        [canvas.legend_handle(style) for style in styles],
        [canvas.wrapped(name, width, lines=1) for name in names],
        loc="upper left",
        bbox_to_anchor=(0.04, 1 - top / figure.get_figheight()),
        borderaxespad=0,
        ncols=_MAX_METHODS,
        handlelength=3,
        columnspacing=1.5,
    )


def _group_height(experiment: Experiment) -> float:
    """The inches that one group of methods takes: a legend, and its rows of panels."""
    return _LEGEND + math.ceil(len(experiment.figure_metrics) / _PANELS_PER_ROW) * _ROW


def _draw_experiment(
    figure: Figure, top: float, experiment: Experiment, cost: str, styles: dict[str, Style]
) -> float:
    """Draw its heading and panels from `top` inches down, and return where they end."""
    heading = canvas.wrapped(experiment.name, 110, lines=1)
    canvas.write(figure, 0.12, top, heading, size=11, weight="bold")
    top += _HEADING
    curves, medians = curves_of(experiment, MAX_RECORDS, experiment.figure_metrics)
    names = display_names([experiment])
    for group in in_groups(list(names)):
        group_styles = {label: styles[label] for label in group}
        _legend(figure, top, [names[label] for label in group], list(group_styles.values()))
        for number, metric in enumerate(experiment.figure_metrics):
            row, column = divmod(number, _PANELS_PER_ROW)
            left = 0.62 + 2.96 * column
            panel_top = top + _LEGEND + 0.25 + row * _ROW
            axes = canvas.panel(figure, left, panel_top, width=2.32, height=_ROW - 0.8)
            axes.set_title(curve_title(metric, medians))
            draw_curves(axes, curves, group_styles, cost, metric)
        top += _group_height(experiment)
    return top


def _page(results: Results, experiments: list[Experiment], cost: str, notes: list[str]) -> Figure:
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
    for experiment, remark in zip(experiments, remarks, strict=True):
        top = _draw_experiment(figure, top, experiment, cost, styles)
        canvas.write(figure, 0.12, top, remark, size=8, color=canvas.GREY)
        top += _TEXT_LINE * len(remark.splitlines())
    footnote = "\n".join(canvas.wrapped(note, _NOTE_CHARACTERS, lines=1) for note in notes)
    canvas.write(figure, 0.12, top, footnote, size=8, color=canvas.GREY)
    return figure
