"""The figure of a sweep: log axes, with each line's fitted slope and the reference slope."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dstorm.analysis.figures import canvas, scales
from dstorm.analysis.figures.style import Style, line_styles
from dstorm.analysis.results import Results
from dstorm.analysis.sweeps import Line, MeasuredSweep, Point, measure_sweeps, slope_interval

_REFERENCE = Style("#777777", (1, 2))


def sweep_figures(results: Results) -> Iterator[tuple[str, Figure]]:
    for sweep in measure_sweeps(results):
        yield sweep.title, _sweep_figure(sweep, line_styles(results, sweep.options))


def _draw_line(axes: Axes, points: list[Point], style: Style) -> None:
    means = [point.y.mean for point in points]
    axes.plot([point.x for point in points], means, **canvas.line_look(style))
    bottom = axes.get_ylim()[0]
    for point in points:
        if point.y.has_interval:
            span = [max(point.y.low, bottom), point.y.high]
            axes.plot([point.x, point.x], span, color=style.colour, linewidth=0.9)
        face = style.colour if point.fitted else "white"
        axes.plot(point.x, point.y.mean, style.marker, color=style.colour, mfc=face, markersize=5)


def _legend_entry(line: Line) -> str:
    name = canvas.wrapped(line.display_name, 40, lines=1)
    slope = line.slope
    if not slope.known:
        return f"{name}: no slope ({slope.why})"
    return f"{name}: slope {slope.mean:.2f} {slope_interval(slope)}"


def _draw_sweep(axes: Axes, sweep: MeasuredSweep, styles: dict[str, Style]) -> None:
    drawn = {
        line.name: [point for point in line.points if point.on_log_axes] for line in sweep.lines
    }
    points = [point for line in drawn.values() for point in line]
    if not points:
        canvas.say_empty(axes, "no point to show")
        return
    xs = np.unique([point.x for point in points])
    ys = [value for point in points for value in (point.y.mean, point.y.high)]
    # An interval that dips towards zero must not stretch the axis.
    ys += [point.y.low for point in points if point.y.low > point.y.mean / 3]
    slope = sweep.options.reference_slope
    if slope is not None:
        # Only its slope means anything: it goes through the middle of the first line.
        first = next(line for line in drawn.values() if line)
        x, y = np.exp(np.log([(point.x, point.y.mean) for point in first]).mean(axis=0))
        reference = y * (xs[[0, -1]] / x) ** slope
        axes.plot(xs[[0, -1]], reference, **canvas.line_look(_REFERENCE))
        ys += list(reference)
    axes.set(xscale="log", yscale="log")
    axes.set(xlim=scales.limits(xs, log=True), ylim=scales.limits(np.array(ys), log=True))
    for name, line in drawn.items():
        _draw_line(axes, line, styles[name])
    scales.set_ticks(axes.xaxis, max_ticks=7)
    scales.set_ticks(axes.yaxis, max_ticks=7)
    if len(xs) <= 9:
        axes.set_xticks(xs, [scales.tick_text(float(f"{x:.6g}")) for x in xs])
    scales.write_units(axes.xaxis, sweep.options.setting)
    scales.write_units(axes.yaxis, sweep.quantity.column)
    axes.grid(True)


def _notes(sweep: MeasuredSweep) -> list[str]:
    points = [point for line in sweep.lines for point in line.points]
    notes = ["Bars and brackets are 95% intervals."]
    if any(point.on_log_axes and not point.fitted for point in points):
        notes.append("Hollow points are not fitted: some runs diverged or missed the target.")
    if hidden := [point.y for point in points if not point.on_log_axes]:
        reasons = dict.fromkeys("not above zero" if y.known else y.why for y in hidden)
        notes.append(f"{len(hidden)} of {len(points)} points are missing ({', '.join(reasons)}).")
    return notes + sweep.notes


def _sweep_figure(sweep: MeasuredSweep, styles: dict[str, Style]) -> Figure:
    handles = [canvas.legend_handle(styles[line.name], ms=5) for line in sweep.lines]
    labels = [_legend_entry(line) for line in sweep.lines]
    if sweep.options.reference_slope is not None:
        handles.append(canvas.legend_handle(_REFERENCE))
        labels.append(f"Reference: slope {sweep.options.reference_slope:.2f}")
    note = canvas.wrapped(" ".join(_notes(sweep)), 92, lines=6)
    legend_bottom = 4.15 + 0.195 * len(labels)
    figure = Figure(figsize=(6, legend_bottom + 0.15 * len(note.splitlines()) + 0.15))
    axes = canvas.panel(figure, 0.95, 0.45, width=4.8, height=3.1)
    canvas.fit(axes.set_title(sweep.title, weight="bold"), 5.2, lines=2)
    axes.set(xlabel=sweep.x_title, ylabel=sweep.y_title)
    _draw_sweep(axes, sweep, styles)
    canvas.fit(axes.xaxis.label, 5.2)
    canvas.fit(axes.yaxis.label, 3.4, lines=2)
    corner = (0.02, 1 - 4.0 / figure.get_figheight())
    canvas.legend(figure, handles, labels, loc="upper left", bbox_to_anchor=corner, handlelength=3)
    canvas.write(figure, 0.2, legend_bottom + 0.05, note, size=8, color=canvas.GREY)
    return figure
