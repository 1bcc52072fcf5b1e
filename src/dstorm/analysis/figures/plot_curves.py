"""The paper's figure: a row for each experiment, and a column for each metric."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dstorm.analysis.figures import canvas
from dstorm.analysis.figures.style import Style, method_styles
from dstorm.analysis.mean_curves import (
    Curve,
    curve_title,
    curves_of,
    featured,
    needs_log_x,
    needs_log_y,
)
from dstorm.analysis.outcomes import disclosures, outcomes
from dstorm.analysis.results import Experiment, Results
from dstorm.base.quantities import COSTS, Quantity

_WIDTH, _LINE, _HEADING, _LEGEND, _ROW = 12.0, 0.16, 0.25, 0.27, 2.7  # inches
_CROWD, _GROUP = 6, 4  # more methods than a crowd are drawn a group at a time
_ROWS_PER_FIGURE = 8
MOST_RECORDS = 101
_MARKS = 5


def in_groups(labels: list[str]) -> list[list[str]]:
    if len(labels) <= _CROWD:
        return [labels]
    count = math.ceil(len(labels) / _GROUP)
    return [labels[i * len(labels) // count : (i + 1) * len(labels) // count] for i in range(count)]


def draw_curves(
    axes: Axes,
    curves: dict[str, Curve],
    styles: dict[str, Style],
    cost: str,
    metric: Quantity,
    scales: tuple[str, str] = ("auto", "auto"),
) -> None:
    """Curves without a style are drawn in grey, so that all groups of a crowd have one frame."""
    plain = list(curves.values())
    log_x = canvas.is_log(scales[0], needs_log_x(cost, plain))
    log_y = canvas.is_log(scales[1], needs_log_y(metric, plain))
    axes.set_xlabel(COSTS[cost].title)
    later = [curve.after_start(metric) for curve in plain]
    if log_y:  # a band that dips towards zero must not stretch the axis
        later = [np.maximum(band, band[0] / 3) for band in later]
    first = int(log_x)  # iteration 0 would take up half of a log axis
    xs = np.concatenate([[], *(one.costs[cost][first:] for one in plain)])
    if not canvas.frame(axes, xs, np.concatenate([[], *map(np.ravel, later)]), log_x, log_y):
        return canvas.say_empty(axes, "no finite value" if curves else "no run was kept")
    if not log_x:
        axes.set_xlim(left=0)
    for label, curve in curves.items():
        x, band = curve.costs[cost][first:], curve.bands[metric.column][:, first:]
        drawn = np.isfinite(band[0]) & ((x > 0) | (not log_x)) & ((band[0] > 0) | (not log_y))
        x, (mean, low, high) = x[drawn], band[:, drawn]
        if not (style := styles.get(label)):
            axes.plot(x, mean, color="#d4d4d4", lw=0.7, zorder=0.9, path_effects=canvas.ROUNDED)
            continue
        if log_y:
            low = np.maximum(low, axes.get_ylim()[0])
        if (high > low).any():
            canvas.shade(axes, x, low, high, color=style.colour, alpha=0.16)
        # Each method's markers stand elsewhere, so that curves which coincide both show.
        shares = (np.arange(_MARKS) + (1 + list(styles).index(label)) / len(styles)) / _MARKS
        along = np.log(x) if log_x else x
        marks = np.searchsorted(along, along[0] + 0.999 * shares * np.ptp(along)) if len(x) else []
        look = canvas.stroke(style, 1.2)
        axes.plot(
            x, mean, **look, marker=style.marker, ms=3.5, mew=0, markevery=list(marks), label=label
        )


def _footnotes(results: Results, shown: int) -> list[str]:
    notes = ["Means over seeds with bands of one standard deviation, or medians with quartiles."]
    if shown < len(results.experiments):
        notes[0] += " The report has the curves of the other experiments."
    absent = [name for name in results.settings if name not in results.experiments]
    notes += [f"{name} was {results.why_not_run(name)}." for name in absent[:4]]
    return notes + [f"{len(absent) - 4} more experiments were not run."] * (len(absent) > 4)


def _legend(figure: Figure, top: float, labels: dict[str, str], styles: dict[str, Style]) -> None:
    handles = [canvas.sample_line(styles[label]) for label in labels]
    corner = (0.04, 1 - top / figure.get_figheight())
    look = {"loc": "upper left", "ncols": _CROWD, "handlelength": 3, "columnspacing": 1.5}
    fits = sum(len(text) + 8 for text in labels.values()) <= 165
    texts = [
        canvas.wrapped(text, 60 if fits else 165 // len(labels) - 8, 1) for text in labels.values()
    ]
    canvas.legend(figure, handles, texts, bbox_to_anchor=corner, borderaxespad=0, **look)


def _figure(results: Results, experiments: list[Experiment], cost: str, notes: list[str]) -> Figure:
    styles, top = method_styles(results), 0.1
    remarks = [canvas.wrapped(" ".join(disclosures(one)), 190, 6) for one in experiments]
    # Added metrics go on in further lines of four panels.
    blocks = [_LEGEND + math.ceil(len(one.drawn) / 4) * _ROW for one in experiments]
    height = sum(
        _HEADING + block * len(in_groups(list(one.runs))) + _LINE * len(remark.splitlines())
        for one, block, remark in zip(experiments, blocks, remarks, strict=True)
    )
    figure = Figure(figsize=(_WIDTH, top + height + _LINE * len(notes) + 0.1))
    for experiment, remark, block in zip(experiments, remarks, blocks, strict=True):
        name = canvas.wrapped(experiment.name, 110, 1)
        canvas.write(figure, 0.12, top, name, size=11, weight="bold")
        top += _HEADING
        curves, medians = curves_of(experiment, MOST_RECORDS, experiment.drawn)
        methods = outcomes(experiment)
        for group in in_groups(list(methods)):
            _legend(figure, top, {label: methods[label].shown for label in group}, styles)
            for number, metric in enumerate(experiment.drawn):
                line, column = divmod(number, 4)
                high = top + _LEGEND + 0.25 + line * _ROW
                axes = canvas.panel(figure, 0.62 + 2.96 * column, high, 2.32, _ROW - 0.8)
                axes.set_title(curve_title(metric, medians))
                draw_curves(axes, curves, {label: styles[label] for label in group}, cost, metric)
            top += block
        canvas.write(figure, 0.12, top, remark, size=8, color=canvas.GREY)
        top += _LINE * len(remark.splitlines())
    footnote = "\n".join(canvas.wrapped(note, 190, 1) for note in notes)
    canvas.write(figure, 0.12, top, footnote, size=8, color=canvas.GREY)
    return figure


def curve_figures(results: Results) -> Iterator[tuple[str, Figure]]:
    """The figures against iterations, passes and any simulated time, by file name."""
    for cost in ("iterations", "passes", "simulated_seconds"):
        if cost not in results.costs:
            continue
        rows = [experiment for experiment in featured(results) if cost in experiment.costs]
        for page, start in enumerate(range(0, len(rows) or 1, _ROWS_PER_FIGURE), 1):
            notes = _footnotes(results, len(rows))
            if start + _ROWS_PER_FIGURE < len(rows):
                notes.append(f"Continued in curves_{cost}_{page + 1}.")
            figure = _figure(results, rows[start : start + _ROWS_PER_FIGURE], cost, notes)
            yield f"curves_{cost}" + (f"_{page}" if page > 1 else ""), figure
