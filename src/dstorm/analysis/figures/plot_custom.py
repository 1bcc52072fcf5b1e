"""The figures of `report.figures`, at their size in print: curves, or results against a setting."""

import math
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

from dstorm.analysis.figures import canvas, scales
from dstorm.analysis.figures.plot_curves import MAX_RECORDS, draw_curves, in_groups
from dstorm.analysis.figures.style import Style, method_styles
from dstorm.analysis.mean_curves import curve_title, curves_of, featured, sample_remark
from dstorm.analysis.outcomes import Outcome, display_names, outcomes
from dstorm.analysis.report_options import FigureOptions
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.statistics import Estimate
from dstorm.analysis.stored_settings import varied_keys
from dstorm.base.quantities import COSTS, Cost, Quantity

_WIDTH_INCHES = {"column": 3.3, "page": 6.9}
_MIN_PANEL_INCHES = 1.7
_MAX_PANELS = 48
_PRINT_LOOK: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.titley": None,
}


class Panel(NamedTuple):
    """A panel that has yet to be drawn. The layout needs to know them all first."""

    heading: str
    y_title: str
    labels: list[str]
    draw: Callable[[Axes], None]


class Point(NamedTuple):
    x: float
    y: Estimate
    is_complete: bool


def custom_figure(results: Results, options: FigureOptions) -> Figure:
    make_panels = _curve_panels if options.x in COSTS else _setting_panels
    all_panels = list(make_panels(results, options))
    panels = all_panels[:_MAX_PANELS]
    width = _width(options)
    columns = _panel_columns(panels, width)
    rows = max(1, math.ceil(len(panels) / columns))

    names = display_names(results.experiments.values())
    labels = dict.fromkeys(label for panel in panels for label in panel.labels)
    entries = [canvas.wrapped(names[label], 44, lines=1) for label in labels]
    entry_inches = 0.065 * max(map(len, entries), default=0) + 0.45
    legend_columns = max(1, min(len(entries), int(width / entry_inches)))
    height = rows * options.height + 0.1 + 0.16 * math.ceil(len(entries) / legend_columns)

    with matplotlib.rc_context(_PRINT_LOOK):
        figure = Figure(figsize=(width, height), layout="constrained")
        needs_headings = len({panel.heading for panel in panels}) > 1
        for number, panel in enumerate(panels, 1):
            axes = figure.add_subplot(rows, columns, number)
            axes.tick_params(labelsize=_PRINT_LOOK["xtick.labelsize"])  # also for ticks made later
            axes.set_ylabel(canvas.wrapped(panel.y_title, int(14 * options.height)))
            if needs_headings:
                characters = max(8, int(15 * (width / columns - 0.5)))
                axes.set_title(canvas.wrapped(panel.heading, characters, lines=3))
            panel.draw(axes)
        if not panels:
            canvas.say_empty(figure.add_subplot(), "none of this has been run")
        if labels:
            styles = method_styles(results)
            handles = [canvas.legend_handle(styles[label]) for label in labels]
            look = {
                "ncols": legend_columns,
                "handlelength": 2.4,
                "columnspacing": 1,
                "borderpad": 0,
            }
            canvas.legend(figure, handles, entries, loc="outside upper center", **look)
        if left_out := len(all_panels) - len(panels):
            figure.supxlabel(f"{left_out} more panels: choose `experiments` or `y`", size=8)
    return figure


def screen_figure(results: Results, x: str, experiments: list[str]) -> Figure:
    """A figure of the usual metrics, at a size for the report."""
    return custom_figure(results, FigureOptions(x=x, experiments=experiments, width=11, height=2.3))


def vary_figures(results: Results) -> Iterator[tuple[str, Figure]]:
    """For each experiment with `vary`, its results against the first key."""
    for name, combinations in results.varied.items():
        yield name, screen_figure(results, varied_keys(combinations)[0], list(combinations))


def _width(options: FigureOptions) -> float:
    return _WIDTH_INCHES[options.width] if isinstance(options.width, str) else float(options.width)


def _panel_columns(panels: list[Panel], width: float) -> int:
    """If they fit, a row has the panels that differ only in their metric, or else all panels."""
    rows = [(panel.heading, panel.labels) for panel in panels]
    like_first = sum(row == rows[0] for row in rows)
    wanted = like_first if like_first > 1 else len(panels)
    return max(1, min(wanted, int(width / _MIN_PANEL_INCHES)))


def _method_groups(available: Collection[str], options: FigureOptions) -> list[list[str]]:
    """The labels that share a panel. Methods that the user chose are never split up."""
    if not options.methods:
        return in_groups(list(available))
    chosen = [label for label in options.methods if label in available]
    return [chosen] if chosen else []


def _describe(values: Mapping[str, Any]) -> str:
    """Values of varied keys, as in "fast; graph.agents=8". A case goes by its name alone."""
    parts = [str(value) if key == "case" else f"{key}={value}" for key, value in values.items()]
    return "; ".join(parts)


def _headings(results: Results, names: list[str]) -> dict[str, str]:
    """Each experiment's name, or if all come from one `vary`, the values that set it apart."""
    for combinations in results.varied.values():
        if combinations.keys() >= set(names):
            return {name: _describe(combinations[name]) for name in names}
    return {name: name for name in names}


def _curve_panels(results: Results, options: FigureOptions) -> Iterator[Panel]:
    """Panels against a cost, with a row for each experiment."""
    names = options.experiments or [experiment.name for experiment in featured(results)]
    styles = method_styles(results)
    headings = _headings(results, names)
    for experiment in results.experiments_named(names):
        if options.x not in experiment.costs:
            continue
        metrics = [results.metrics[name] for name in options.y or ()] or experiment.figure_metrics
        curves, medians = curves_of(
            experiment, MAX_RECORDS, metrics, labels=options.methods, average=options.average
        )
        for group in _method_groups(curves, options):
            for metric in metrics:
                draw = partial(
                    draw_curves,
                    curves=curves,
                    styles={label: styles[label] for label in group},
                    cost=options.x,
                    metric=metric,
                    x_scale=options.x_scale,
                    y_scale=options.y_scale,
                )
                title = curve_title(metric, medians) + sample_remark(metric, [experiment])
                yield Panel(headings[experiment.name], title, group, draw)


def _setting_panels(results: Results, options: FigureOptions) -> Iterator[Panel]:
    """Panels against a key of `vary`, with a row for each combination of the other keys."""
    rows: dict[tuple[str, str], dict[Any, Experiment]] = {}
    for base, combinations in results.varied.items():
        for name, values in combinations.items():
            is_wanted = not options.experiments or name in options.experiments
            if is_wanted and options.x in values and name in results.experiments:
                others = _describe({key: values[key] for key in values if key != options.x})
                rows.setdefault((base, others), {})[values[options.x]] = results.experiments[name]

    styles = method_styles(results)
    quantities = COSTS | results.metrics
    chosen_y = [quantities[name] for name in options.y or ()]
    several_bases = len({base for base, _ in rows}) > 1
    for (base, others), by_x in rows.items():
        heading = " ".join(filter(None, [base, others])) if several_bases else others
        experiments = by_x.values()
        usual_y = dict.fromkeys(y for experiment in experiments for y in experiment.figure_metrics)
        labels = dict.fromkeys(label for experiment in experiments for label in experiment.runs)
        for group in _method_groups(labels, options):
            group_styles = {label: styles[label] for label in group}
            for y in chosen_y or usual_y:
                title = f"{y.title} to the target" if isinstance(y, Cost) else y.title
                title += sample_remark(y, experiments)
                draw = partial(_draw_against, by_x=by_x, styles=group_styles, y=y, options=options)
                yield Panel(heading, title, group, draw)


def _estimate(experiment: Experiment, method: Outcome, y: Quantity) -> Estimate:
    """A metric's mean in the window, or the cost of reaching the experiment's target."""
    if not isinstance(y, Cost):
        return method.sample(y).estimate()
    target = experiment.options.target
    assert target.value is not None
    return method.cost_to_reach(experiment.metric(target.metric), target.value, y).estimate()


def _draw_against(
    axes: Axes,
    by_x: dict[Any, Experiment],
    styles: dict[str, Style],
    y: Quantity,
    options: FigureOptions,
) -> None:
    """Draw one panel against a setting, whose values are numbers or names."""
    is_numeric = not any(isinstance(x, str) for x in by_x)
    positions = {x: x for x in sorted(by_x)} if is_numeric else {x: i for i, x in enumerate(by_x)}
    # Methods without a style are not drawn but count too, so that all groups have the same axes.
    lines: dict[str, list[Point]] = {}
    for x, position in positions.items():
        for label, method in outcomes(by_x[x]).items():
            if not options.methods or label in options.methods:
                estimate = _estimate(by_x[x], method, y)
                point = Point(position, estimate, method.is_complete(estimate))
                lines.setdefault(label, []).append(point)

    estimates = [point.y for line in lines.values() for point in line]
    ys = [estimate.mean for estimate in estimates]
    xs = list(positions.values()) if is_numeric else [-0.4, len(positions) - 0.6]
    log_x = is_numeric and scales.is_log(options.x_scale, auto=scales.spans_decades(xs))
    log_y = scales.is_log(options.y_scale, auto=y.scale != "percent" and scales.spans_decades(ys))
    for estimate in estimates:  # an interval that dips towards zero must not stretch a log axis
        ys += [end for end in (estimate.low, estimate.high) if not log_y or end > estimate.mean / 3]
    axes.set_xlabel("" if options.x == "case" else canvas.wrapped(options.x, 40))
    if not scales.fit_axes(axes, xs, ys, log_x, log_y):
        reasons = (estimate.why for estimate in estimates if estimate.why)
        canvas.say_empty(axes, next(reasons, "nothing to show"))
        return
    if not is_numeric:
        columns = cast(GridSpec, axes.get_gridspec()).ncols
        _set_named_ticks(axes, list(map(str, positions)), inches=_width(options) / columns)
    elif len(xs) <= 6:
        axes.set_xticks([x for x in xs if x > 0 or not log_x])

    for number, (label, style) in enumerate(styles.items()):
        points = lines.get(label, [])
        if is_numeric:
            _draw_points(axes, points, style, label=label)
        else:  # the methods stand side by side at each name
            shift = 0.6 * ((number + 0.5) / len(styles) - 0.5)
            points = [point._replace(x=point.x + shift) for point in points]
            _draw_points(axes, points, style, label=label, linestyle="none")


def _set_named_ticks(axes: Axes, names: list[str], inches: float) -> None:
    """Names are slanted only if they cannot stand side by side in two lines."""
    characters = max(1, int((inches - 0.6) / len(names) / 0.06))
    fits = all(len(textwrap.wrap(name, characters, break_long_words=False)) <= 2 for name in names)
    fits &= all(len(word) <= characters for name in names for word in name.split())
    look: dict[str, Any] = {}
    if not fits:
        characters = 16
        look = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    texts = [canvas.wrapped(name, characters) for name in names]
    axes.set_xticks(range(len(texts)), texts, parse_math=False, **look)
    axes.grid(False, axis="x")


def _draw_points(axes: Axes, points: list[Point], style: Style, **look: Any) -> None:
    """Draw means with their 95% intervals.

    A hollow point lacks runs that diverged or missed the target. A cross on the upper edge stands
    for one that has none left.
    """
    look = canvas.line_look(style, width=1.2) | look
    axes.plot([point.x for point in points], [point.y.mean for point in points], **look)
    for x, y, is_complete in points:
        if y.why in ("diverged", "not reached"):
            axes.plot(x, axes.get_ylim()[1], "x", color=style.colour, ms=4, clip_on=False)
        if y.has_interval:
            span = [max(y.low, axes.get_ylim()[0]), y.high]
            axes.plot([x, x], span, color=style.colour, linewidth=0.7)
        face = style.colour if is_complete else "white"
        axes.plot(x, y.mean, marker=style.marker, color=style.colour, mfc=face, ms=4)
