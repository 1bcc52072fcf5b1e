"""A sweep on log axes, with each line's fitted slope and the reference slope."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dstorm.analysis.figures import canvas
from dstorm.analysis.figures.style import Style
from dstorm.analysis.sweeps import Line, Measured, Point, slope_interval

_REFERENCE = Style("#777777", (1, 2))


def _draw_line(axes: Axes, points: list[Point], style: Style) -> None:
    axes.plot([p.x for p in points], [p.y.mean for p in points], **canvas.stroke(style))
    bottom = axes.get_ylim()[0]
    for point in points:
        if point.y.has_interval:
            span = [max(point.y.low, bottom), point.y.high]
            axes.plot([point.x, point.x], span, color=style.colour, linewidth=0.9)
        face = style.colour if point.fitted else "white"
        axes.plot(point.x, point.y.mean, "o", color=style.colour, mfc=face, markersize=5)


def _entry(line: Line) -> str:
    name, slope = canvas.wrapped(line.shown, 40, 1), line.slope
    if not slope.known:
        return f"{name}: no slope ({slope.why})"
    return f"{name}: slope {slope.mean:.2f} {slope_interval(slope)}"


def _draw(axes: Axes, sweep: Measured, styles: dict[str, Style]) -> None:
    drawn = {line.name: [p for p in line.points if p.on_log_axes] for line in sweep.lines}
    points = [point for line in drawn.values() for point in line]
    xs = np.unique([point.x for point in points])
    ys = [value for point in points for value in (point.y.mean, point.y.high)]
    ys += [point.y.low for point in points if point.y.low > point.y.mean / 3]
    if not points:
        return canvas.say_empty(axes, "no point to show")
    if (slope := sweep.options.reference_slope) is not None:
        # Only its slope means anything: it goes through the middle of the first line.
        first = next(line for line in drawn.values() if line)
        x, y = np.exp(np.log([(point.x, point.y.mean) for point in first]).mean(axis=0))
        reference = y * (xs[[0, -1]] / x) ** slope
        axes.plot(xs[[0, -1]], reference, **canvas.stroke(_REFERENCE))
        ys += list(reference)
    axes.set(xscale="log", yscale="log")
    axes.set(xlim=canvas.limits(xs, True), ylim=canvas.limits(np.array(ys), True))
    for name, line in drawn.items():
        _draw_line(axes, line, styles[name])
    canvas.set_ticks(axes.xaxis, 7)
    canvas.set_ticks(axes.yaxis, 7)
    if len(xs) <= 9:
        axes.set_xticks(xs, [canvas.tick_text(float(f"{x:.6g}")) for x in xs])
    axes.grid(True)


def sweep_figure(sweep: Measured, styles: dict[str, Style]) -> Figure:
    handles = [canvas.sample_line(styles[line.name], marker="o", ms=5) for line in sweep.lines]
    labels = [_entry(line) for line in sweep.lines]
    if sweep.options.reference_slope is not None:
        handles.append(canvas.sample_line(_REFERENCE))
        labels.append(f"Reference: slope {sweep.options.reference_slope:.2f}")
    points = [point for line in sweep.lines for point in line.points]
    notes = ["Bars and brackets are 95% intervals."]
    if any(point.on_log_axes and not point.fitted for point in points):
        notes.append("Hollow points are not fitted: some runs diverged or missed the target.")
    if hidden := [point for point in points if not point.on_log_axes]:
        reasons = dict.fromkeys("not above zero" if p.y.known else p.y.why for p in hidden)
        notes.append(f"{len(hidden)} of {len(points)} points are missing ({', '.join(reasons)}).")
    note = canvas.wrapped(" ".join(notes + sweep.notes), 92, 6)
    below = 4.15 + 0.195 * len(labels)
    figure = Figure(figsize=(6, below + 0.15 * len(note.splitlines()) + 0.15))
    axes = canvas.panel(figure, 0.95, 0.45, 4.8, 3.1)
    axes.set_title(canvas.wrapped(sweep.title, 58), weight="bold")
    axes.set(xlabel=canvas.wrapped(sweep.x_title, 60), ylabel=canvas.wrapped(sweep.y_title, 44))
    _draw(axes, sweep, styles)
    corner = (0.02, 1 - 4.0 / figure.get_figheight())
    canvas.legend(figure, handles, labels, loc="upper left", bbox_to_anchor=corner, handlelength=3)
    canvas.write(figure, 0.2, below + 0.05, note, size=8, color=canvas.GREY)
    return figure
