"""The paper's figure: a row for each experiment, and a column for each metric."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dstorm.analysis.figures import canvas
from dstorm.analysis.figures.style import Style, method_styles
from dstorm.analysis.mean_curves import Curve, featured, mean_curve, needs_log_x, needs_log_y
from dstorm.analysis.outcomes import disclosures, outcomes
from dstorm.analysis.quantities import COSTS, Quantity
from dstorm.analysis.results import Experiment, Results

_WIDTH, _LINE = 12.0, 0.16  # inches
_CROWD = 8  # more methods than this get taller panels, finer lines and fainter bands
_ROWS_PER_FIGURE = 8
_MOST_RECORDS = 101


def _panel(axes: Axes, curves: list[tuple[Style, Curve]], cost: str, metric: Quantity) -> None:
    plain = [curve for _, curve in curves]
    log_x, log_y = needs_log_x(cost, plain), needs_log_y(metric, plain)
    axes.set_xlabel(COSTS[cost].title)
    axes.set_title(metric.title)
    later = [curve.after_start(metric) for curve in plain]
    if log_y:  # a band that dips towards zero must not stretch the axis
        later = [np.maximum(band, band[0] / 3) for band in later]
    y_range = canvas.limits(np.concatenate([[], *(band.ravel() for band in later)]), log_y)
    first = int(log_x)  # iteration 0 would take up half of a log axis
    x_range = canvas.limits(
        np.concatenate([[], *(one.costs[cost][first:] for one in plain)]), log_x
    )
    if y_range is None or x_range is None:
        why = "no finite value" if curves else "no run was kept"
        axes.text(0.5, 0.5, why, ha="center", color=canvas.GREY, transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    axes.set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
    axes.set(xlim=(x_range[0] if log_x else 0, x_range[1]), ylim=y_range)
    crowded = len(curves) > _CROWD
    for style, curve in curves:
        x, band = curve.costs[cost][first:], curve.bands[metric.column][:, first:]
        drawn = np.isfinite(band[0]) & ((x > 0) | (not log_x)) & ((band[0] > 0) | (not log_y))
        x, (mean, low, high) = x[drawn], band[:, drawn]
        if log_y:
            low = np.maximum(low, y_range[0])
        if (high > low).any():
            canvas.shade(axes, x, low, high, color=style.colour, alpha=0.08 if crowded else 0.2)
        look = canvas.stroke(style, 1.1 if crowded else 1.4)
        axes.plot(x, mean, **look, marker="o" * (len(x) == 1), path_effects=canvas.ROUNDED)
    canvas.set_ticks(axes.xaxis, 5)
    canvas.set_ticks(axes.yaxis, 6)
    axes.grid(True)


def _footnotes(results: Results, shown: int) -> list[str]:
    notes = ["Means over seeds, with bands of one standard deviation."]
    if shown < len(results.experiments):
        notes[0] += " The report has the curves of the other experiments."
    absent = [name for name in results.settings if name not in results.experiments]
    notes += [f"{name} was {results.why_not_run(name)}." for name in absent[:4]]
    return notes + [f"{len(absent) - 4} more experiments were not run."] * (len(absent) > 4)


def _figure(results: Results, experiments: list[Experiment], cost: str, notes: list[str]) -> Figure:
    styles = method_styles(results)
    labels = {
        label: canvas.wrapped(method.shown, 44, 1)
        for experiment in experiments
        for label, method in outcomes(experiment).items()
    }
    columns = min(6, 150 // (max(map(len, labels.values()), default=0) + 7))
    top = 0.2 + 0.2 * math.ceil(len(labels) / columns)
    remarks = [canvas.wrapped(" ".join(disclosures(one)), 190, 6) for one in experiments]
    tall = 3.4 if any(len(one.runs) > _CROWD for one in experiments) else 2.1
    # Added metrics go on in further lines of four panels.
    panels = [tall + (len(one.headline) - 1) // 4 * (tall + 0.8) for one in experiments]
    heights = [
        high + 1.05 + _LINE * len(text.splitlines())
        for high, text in zip(panels, remarks, strict=True)
    ]
    figure = Figure(figsize=(_WIDTH, top + sum(heights) + _LINE * len(notes) + 0.1))
    if labels:
        handles = [canvas.sample_line(styles[label]) for label in labels]
        look = {"loc": "upper center", "ncols": columns, "handlelength": 3, "columnspacing": 1.5}
        canvas.legend(figure, handles, list(labels.values()), **look)
    for experiment, remark, high, height in zip(experiments, remarks, panels, heights, strict=True):
        name = canvas.wrapped(experiment.name, 110, 1)
        canvas.write(figure, 0.12, top, name, size=11, weight="bold")
        curves = [
            (styles[label], curve)
            for label, method in outcomes(experiment).items()
            if (curve := mean_curve(method, _MOST_RECORDS))
        ]
        for number, metric in enumerate(experiment.headline):
            line, column = divmod(number, 4)
            axes = canvas.panel(
                figure, 0.62 + 2.96 * column, top + 0.45 + line * (tall + 0.8), 2.32, tall
            )
            _panel(axes, curves, cost, metric)
        canvas.write(figure, 0.12, top + high + 0.96, remark, size=8, color=canvas.GREY)
        top += height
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
