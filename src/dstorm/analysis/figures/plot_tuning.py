"""Figures of tuning candidates, with a panel for each method: against the step, and in a plane."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dstorm.analysis.candidates import Candidate, candidates_of, grid_line
from dstorm.analysis.figures import canvas, scales
from dstorm.analysis.figures.style import COLOURS, Style, method_styles
from dstorm.analysis.mean_curves import featured
from dstorm.analysis.results import Experiment, Results
from dstorm.base.pareto import unbeaten
from dstorm.base.quantities import METRICS, Quantity

# Heights in inches.
_ROW = 2.55
_LEGEND_ROW = 0.125

_RING: dict[str, Any] = {"marker": "o", "ms": 10, "mfc": "none", "mec": "black", "mew": 0.9}


def step_figures(results: Results) -> Iterator[tuple[str, Figure | None]]:
    """For each featured experiment, its candidates' scores against the step."""
    styles = method_styles(results)
    for experiment in featured(results):
        yield experiment.name, _step_figure(experiment, styles)


def front_figures(results: Results) -> Iterator[tuple[str, Figure | None]]:
    """For each featured experiment, its candidates in the plane of two metrics."""
    styles = method_styles(results)
    for experiment in featured(results):
        yield experiment.name, _front_figure(experiment, styles)


def _empty_panels(
    experiment: Experiment, labels: list[str], note: str, legend_rows: int = 0
) -> tuple[Figure, list[Axes]]:
    """A figure with a heading, a note, and a titled panel for each label.

    Under each panel it leaves room for a legend of `legend_rows` rows.
    """
    is_pareto = experiment.setting("tuning.select", "pareto") == "pareto"
    if is_pareto and "stationarity" in experiment.metrics:
        note += " The choice weighs accuracy too."
    if experiment.setting("tuning.finalists"):
        note += " These are the first seed's scores, and the choice rests on all seeds."
    columns = max(2, min(4, len(labels)))
    rows = math.ceil(len(labels) / columns)
    note = canvas.wrapped(note, 48 * columns, lines=4)
    row_height = _ROW + _LEGEND_ROW * legend_rows
    height = 0.5 + row_height * rows + 0.15 * len(note.splitlines())
    figure = Figure(figsize=(3.0 * columns, height))
    canvas.fit(canvas.write(figure, 0.12, 0.1, experiment.name, weight="bold"), 3 * columns - 0.3)
    canvas.write(figure, 0.12, 0.4 + row_height * rows, note, size=8, color=canvas.GREY)
    panels = []
    for number, label in enumerate(labels):
        row, column = divmod(number, columns)
        axes = canvas.panel(
            figure, 0.8 + 3 * column, 0.65 + row_height * row, width=2.02, height=1.7
        )
        canvas.fit(axes.set_title(label), 2.3, lines=1 if len(label) < 36 else 2)
        panels.append(axes)
    return figure, panels


def _axis_scores(candidates: list[Candidate], metric: Quantity) -> tuple[np.ndarray, bool]:
    """The scores that set an axis, and whether it is logarithmic. The worst would flatten it."""
    scores = np.array([candidate.score(metric) for candidate in candidates])
    scores = scores[np.isfinite(scores)]
    if metric.scale in ("loss", "residual") and not metric.higher_is_better and len(scores) > 3:
        least = scores.min()
        median = np.median(scores)
        cutoff = least + 3 * (median - least) if metric.scale == "loss" else 100 * median
        chosen = [candidate.score(metric) for candidate in candidates if candidate.chosen]
        scores = scores[scores <= np.nanmax([cutoff, *chosen])]
    return scores, metric.scale != "percent" and scales.spans_decades(scores)


def _x_parameter(grid: list[Candidate]) -> str | None:
    """The numeric parameter with the most values. In a tie that is the step."""
    tried = {pair for candidate in grid for pair in candidate.values.items()}
    counts = Counter(name for name, value in sorted(tried, key=str) if isinstance(value, float))
    return max(counts, key=lambda name: (counts[name], name == "step"), default=None)


def _usual_score(experiment: Experiment) -> Quantity:
    """What the choice goes by first, unless `tuning.select` names a metric."""
    return experiment.metrics.get("stationarity", experiment.tuning_quality)


def _step_figure(experiment: Experiment, styles: dict[str, Style]) -> Figure | None:
    grids = candidates_of(experiment)
    parameters = {}
    for label, grid in grids.items():
        if parameter := _x_parameter(grid):
            parameters[label] = parameter
    if not parameters:
        return None
    metric = experiment.metrics.get(experiment.setting("tuning.select"), _usual_score(experiment))
    all_candidates = [candidate for grid in grids.values() for candidate in grid]
    scores, log_y = _axis_scores(all_candidates, metric)
    note = "Tuning scores. The ring marks the choice, × a run that diverged, ▲ one above the axis."
    lines_of = {label: _grid_lines(grids[label], name) for label, name in parameters.items()}
    legend_rows = max(len(_legend_texts(lines)) for lines in lines_of.values())
    figure, panels = _empty_panels(experiment, list(parameters), note, legend_rows)
    # Methods that are tuned by the same parameter share their x axis.
    tried: dict[str, list[float]] = {}
    for label, parameter in parameters.items():
        values = [one.values[parameter] for _, line in lines_of[label] for one in line]
        tried.setdefault(parameter, []).extend(map(float, values))
    log_x = any(map(scales.spans_decades, tried.values()))
    for (label, parameter), axes in zip(parameters.items(), panels, strict=True):
        lines = lines_of[label]
        xs = tried[parameter]
        canvas.fit(axes.set_xlabel(parameter), 2.3)
        canvas.fit(axes.set_ylabel(metric.title), 2, lines=2)
        if scales.fit_axes(axes, xs, scores, log_x and min(xs) > 0, log_y):
            # Several lines need colours of their own, which the panel's legend explains.
            colours = COLOURS if len(lines) > 1 else [styles.get(label, Style("black")).colour]
            _draw_lines(axes, lines, colours, parameter, metric)
        else:
            canvas.say_empty(axes, "no finite score")
    return figure


def _grid_lines(grid: list[Candidate], parameter: str) -> list[tuple[str, list[Candidate]]]:
    """For each combination of the other parameters, its legend text and its candidates."""
    by_others = {candidate.values_except(parameter): candidate for candidate in grid}
    lines = []
    for others, candidate in by_others.items():
        parts = [
            f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in others
        ]
        lines.append((", ".join(parts), grid_line(grid, parameter, through=candidate)))
    return lines


def _draw_lines(
    axes: Axes,
    lines: list[tuple[str, list[Candidate]]],
    colours: list[str],
    parameter: str,
    metric: Quantity,
) -> None:
    top = axes.get_ylim()[1]
    handles = []
    for number, (_, line) in enumerate(lines):
        colour = colours[number % len(colours)]
        x = np.array([candidate.values[parameter] for candidate in line], float)
        y = np.array([candidate.score(metric) for candidate in line])
        handles += axes.plot(x, y, "o-", color=colour, ms=3, lw=1)
        for hidden, marker in ((np.isnan(y), "x"), (y > top, "^")):
            on_edge = np.full(hidden.sum(), top)
            axes.plot(x[hidden], on_edge, marker, color=colour, ms=4, clip_on=False)
        chosen = np.array([candidate.chosen for candidate in line], bool)
        axes.plot(x[chosen], np.fmin(y[chosen], top), clip_on=False, **_RING)
    if texts := _legend_texts(lines):
        under_x_label = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.25), "borderaxespad": 0}
        look = {"fontsize": 7, "handlelength": 1.2, "labelspacing": 0.2}
        canvas.legend(axes, handles, texts, **under_x_label, **look)


def _legend_texts(lines: list[tuple[str, list[Candidate]]]) -> list[str]:
    """There are none for a single line, or for more lines than there are colours."""
    if not 1 < len(lines) <= len(COLOURS):
        return []
    return [canvas.wrapped(text, 38, lines=1) for text, _ in lines]


def pareto_front(points: np.ndarray, metrics: list[Quantity]) -> np.ndarray:
    """Of points of shape (n, 2), those that no other beats in both metrics, from left to right."""
    losses = points * [-1 if metric.higher_is_better else 1 for metric in metrics]
    front = points[np.array(unbeaten([(x, y) for x, y in losses]), bool)]
    return front[np.argsort(front[:, 0])]


def _points(candidates: list[Candidate], metrics: list[Quantity]) -> np.ndarray:
    """The two scores of each candidate whose scores are finite, of shape (n, 2)."""
    scores = [[candidate.score(metric) for metric in metrics] for candidate in candidates]
    points = np.reshape(scores, (-1, 2))
    return points[np.isfinite(points).all(axis=1)]


def _front_figure(experiment: Experiment, styles: dict[str, Style]) -> Figure | None:
    grids = candidates_of(experiment)
    if not grids:
        return None
    usual_y = (
        "nonzeros_pct" if METRICS["nonzeros_pct"] in experiment.figure_metrics else "objective"
    )
    chosen_metrics = [experiment.metric(name) for name in experiment.options.front or ()]
    x_metric, y_metric = metrics = chosen_metrics or [_usual_score(experiment), METRICS[usual_y]]
    all_candidates = [candidate for grid in grids.values() for candidate in grid]
    xs, log_x = _axis_scores(all_candidates, x_metric)
    ys, log_y = _axis_scores(all_candidates, y_metric)
    note = "Tuning scores of all candidates. One method's are in colour, with its front and choice."
    if len(_points(all_candidates, metrics)) > min(len(xs), len(ys)):
        note += " The worst may lie outside the axes."
    figure, panels = _empty_panels(experiment, list(grids), note)
    for (label, grid), axes in zip(grids.items(), panels, strict=True):
        canvas.fit(axes.set_xlabel(x_metric.title), 2.3)
        canvas.fit(axes.set_ylabel(y_metric.title), 2, lines=2)
        if not scales.fit_axes(axes, xs, ys, log_x, log_y):
            canvas.say_empty(axes, "no finite score")
            continue
        colour = styles.get(label, Style("black")).colour
        points = _points(grid, metrics)
        chosen = _points([candidate for candidate in grid if candidate.chosen], metrics)
        axes.plot(*_points(all_candidates, metrics).T, "o", color="#cfcfcf", ms=2.5, mew=0)
        axes.plot(*points.T, "o", color=colour, mfc="white", ms=4)
        axes.plot(*pareto_front(points, metrics).T, "o-", color=colour, ms=4, lw=1.2)
        axes.plot(*chosen.T, clip_on=False, **_RING)
    return figure
