"""The figures of `report.figures`, at their size in print: curves, or results against a setting."""

import math
import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, cast

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

from dstorm.analysis.figures import canvas
from dstorm.analysis.figures.plot_curves import MOST_RECORDS, draw_curves, in_groups
from dstorm.analysis.figures.style import Style, method_styles
from dstorm.analysis.mean_curves import curve_title, curves_of, featured
from dstorm.analysis.outcomes import Outcome, outcomes
from dstorm.analysis.report_options import FigureOptions
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.statistics import Estimate
from dstorm.base.quantities import COSTS, Quantity

INCHES = {"column": 3.3, "page": 6.9}
NARROWEST_PANEL, MOST_PANELS = 1.7, 48
_PRINT: dict[Any, Any] = {
    **dict.fromkeys(["font.size", "axes.titlesize"], 8),
    **dict.fromkeys(["xtick.labelsize", "ytick.labelsize"], 7),
    "axes.titley": None,
}


class Panel(NamedTuple):
    heading: str
    y_title: str
    labels: list[str]
    draw: Callable[[Axes], None]


def _inches(options: FigureOptions) -> float:
    return float(INCHES.get(str(options.width), options.width))


def _setting_words(at: dict[str, Any]) -> str:
    return "; ".join(str(one) if key == "case" else f"{key}={one}" for key, one in at.items())


def _headings(results: Results, names: list[str]) -> dict[str, str]:
    """Experiments of one `vary` go by what sets them apart."""
    for family in results.varied.values():
        if family.keys() >= set(names):
            return {name: _setting_words(family[name]) for name in names}
    return {name: name for name in names}


def _curve_panels(results: Results, options: FigureOptions) -> Iterator[Panel]:
    names = options.experiments or [one.name for one in featured(results)]
    styles, scales = method_styles(results), (options.x_scale, options.y_scale)
    headings = _headings(results, names)
    for experiment in (results.experiments[name] for name in names if name in results.experiments):
        if options.x not in experiment.costs:
            continue
        metrics = [results.metrics[name] for name in options.y or ()] or experiment.drawn
        chosen = options.methods, options.average
        curves, medians = curves_of(experiment, MOST_RECORDS, metrics, *chosen)
        labels = [label for label in options.methods or curves if label in curves]
        for group in [labels] * bool(labels) if options.methods else in_groups(labels):
            own = {label: styles[label] for label in group}
            for metric in metrics:
                draw = partial(
                    draw_curves,
                    curves=curves,
                    styles=own,
                    cost=options.x,
                    metric=metric,
                    scales=scales,
                )
                yield Panel(headings[experiment.name], curve_title(metric, medians), group, draw)


def _value(experiment: Experiment, method: Outcome, y: Quantity) -> Estimate:
    if y.scale != "count":
        return method.sample(y).estimate()
    target = experiment.options.target
    assert target.value is not None
    return method.cost_to_reach(experiment.metric(target.metric), target.value, y).estimate()


class Point(NamedTuple):
    x: float
    y: Estimate
    is_complete: bool


def _name_places(axes: Axes, values: list[str], inches: float) -> None:
    """Names are slanted only if they cannot stand side by side in two lines."""
    room = max(1, int((inches - 0.6) / len(values) / 0.06))
    fits = all(len(textwrap.wrap(one, room, break_long_words=False)) <= 2 for one in values)
    fits &= all(len(word) <= room for one in values for word in one.split())
    slant: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    names = [canvas.wrapped(one, room if fits else 16) for one in values]
    axes.set_xticks(range(len(names)), names, parse_math=False, **{} if fits else slant)
    axes.grid(False, axis="x")


def _draw_points(axes: Axes, points: list[Point], style: Style, **look: Any) -> None:
    """Means with their 95% intervals. A hollow one lacks runs that diverged or fell short, and a
    cross on the upper edge stands for one that has none left."""
    xs, means = [point.x for point in points], [point.y.mean for point in points]
    axes.plot(xs, means, **canvas.stroke(style, 1.2) | look)
    for x, y, is_complete in points:
        if y.why in ("diverged", "not reached"):
            axes.plot(x, axes.get_ylim()[1], "x", color=style.colour, ms=4, clip_on=False)
        if y.has_interval:
            span = [max(y.low, axes.get_ylim()[0]), y.high]
            axes.plot([x, x], span, color=style.colour, linewidth=0.7)
        face = style.colour if is_complete else "white"
        axes.plot(x, y.mean, marker=style.marker, color=style.colour, mfc=face, ms=4)


def _draw_against(
    axes: Axes,
    by_x: dict[Any, Experiment],
    styles: dict[str, Style],
    y: Quantity,
    options: FigureOptions,
) -> None:
    is_numeric = not any(isinstance(x, str) for x in by_x)
    places = {x: x for x in sorted(by_x)} if is_numeric else {x: i for i, x in enumerate(by_x)}
    # All groups of a crowd have one frame, so the methods that are not drawn count too.
    lines: dict[str, list[Point]] = {}
    for x, place in places.items():
        for label, method in outcomes(by_x[x]).items():
            if label in (options.methods or [label]):
                found = _value(by_x[x], method, y)
                lines.setdefault(label, []).append(Point(place, found, method.is_complete(found)))
    every = [point.y for line in lines.values() for point in line]
    means = [found.mean for found in every]
    log_x = is_numeric and canvas.is_log(options.x_scale, canvas.spans_decades(list(places)))
    log_y = canvas.is_log(options.y_scale, y.scale != "percent" and canvas.spans_decades(means))
    ends = [end for one in every for end in (one.low, one.high) if not log_y or end > one.mean / 3]
    xs = list(places.values()) if is_numeric else [-0.4, len(places) - 0.6]
    axes.set_xlabel(canvas.wrapped(options.x, 40) * (options.x != "case"))
    if not canvas.frame(axes, xs, means + ends, log_x, log_y):
        why = next((one.why for one in every if one.why), "nothing to show")
        return canvas.say_empty(axes, why)
    if not is_numeric:
        across = cast(GridSpec, axes.get_gridspec()).ncols
        _name_places(axes, list(map(str, places)), _inches(options) / across)
    elif len(xs) <= 6:
        axes.set_xticks([x for x in xs if x > 0 or not log_x])
    unjoined = {} if is_numeric else {"linestyle": "none"}
    for number, (label, style) in enumerate(styles.items()):
        aside = 0 if is_numeric else 0.6 * ((number + 0.5) / len(styles) - 0.5)
        points = [point._replace(x=point.x + aside) for point in lines.get(label, ())]
        _draw_points(axes, points, style, label=label, **unjoined)


def _setting_panels(results: Results, options: FigureOptions) -> Iterator[Panel]:
    """A row for each combination of the other keys."""
    rows: dict[tuple[str, str], dict[Any, Experiment]] = {}
    for base, family in results.varied.items():
        for name, at in family.items():
            if (
                options.x in at
                and name in results.experiments
                and name in (options.experiments or [name])
            ):
                rest = _setting_words({key: one for key, one in at.items() if key != options.x})
                rows.setdefault((base, rest), {})[at[options.x]] = results.experiments[name]
    styles, quantities = method_styles(results), COSTS | results.metrics
    for (base, rest), by_x in rows.items():
        heading = " ".join(filter(None, [base * (len({one for one, _ in rows}) > 1), rest]))
        usual = dict.fromkeys(metric for one in by_x.values() for metric in one.drawn)
        ran = list(dict.fromkeys(label for one in by_x.values() for label in one.runs))
        chosen = [label for label in options.methods or () if label in ran]
        for group in [chosen] * bool(chosen) if options.methods else in_groups(ran):
            own = {label: styles[label] for label in group}
            for y in [quantities[name] for name in options.y or ()] or usual:
                draw = partial(_draw_against, by_x=by_x, styles=own, y=y, options=options)
                yield Panel(heading, y.title + " to the target" * (y.scale == "count"), group, draw)


def chosen_figure(results: Results, options: FigureOptions) -> Figure:
    make = _curve_panels if options.x in COSTS else _setting_panels
    panels, width = list(make(results, options)), _inches(options)
    panels, left_out = panels[:MOST_PANELS], len(panels[MOST_PANELS:])
    in_a_row = sum(
        (one.heading, one.labels) == (panels[0].heading, panels[0].labels) for one in panels
    )
    most = max(1, int(width / NARROWEST_PANEL))
    across = max(1, min(most, in_a_row if in_a_row > 1 else len(panels)))
    rows = max(1, math.ceil(len(panels) / across))
    shown = {
        label: one.shown for e in results.experiments.values() for label, one in outcomes(e).items()
    }
    labels = {label: canvas.wrapped(shown[label], 44, 1) for one in panels for label in one.labels}
    longest = max(map(len, labels.values()), default=0)
    columns = max(1, min(len(labels), int(width / (0.065 * longest + 0.45))))
    height = rows * options.height + 0.1 + 0.16 * math.ceil(len(labels) / columns)
    with matplotlib.rc_context(_PRINT):
        figure = Figure(figsize=(width, height), layout="constrained")
        for number, panel in enumerate(panels, 1):
            axes = figure.add_subplot(rows, across, number)
            axes.tick_params(labelsize=_PRINT["xtick.labelsize"])  # also for ticks made later
            axes.set_ylabel(canvas.wrapped(panel.y_title, int(14 * options.height)))
            if len({one.heading for one in panels}) > 1:
                axes.set_title(
                    canvas.wrapped(panel.heading, max(8, int(15 * (width / across - 0.5))), 3)
                )
            panel.draw(axes)
        if not panels:
            canvas.say_empty(figure.add_subplot(), "none of this has been run")
        if labels:
            styles = method_styles(results)
            handles = [canvas.sample_line(styles[label]) for label in labels]
            look = {"ncols": columns, "handlelength": 2.4, "columnspacing": 1, "borderpad": 0}
            canvas.legend(figure, handles, [*labels.values()], loc="outside upper center", **look)
        if left_out:
            figure.supxlabel(f"{left_out} more panels: choose `experiments` or `y`", size=8)
    return figure
