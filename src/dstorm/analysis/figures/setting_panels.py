"""Panels of results against a key of `vary`: their points, their axes, and drawing one of them."""

import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

from matplotlib.axes import Axes
from matplotlib.gridspec import GridSpec

from dstorm.analysis.figures import canvas, scales
from dstorm.analysis.figures.curve_panels import target_level
from dstorm.analysis.figures.style import Style
from dstorm.analysis.outcomes import Outcome, outcomes
from dstorm.analysis.report_options import FigureOptions
from dstorm.analysis.results import Experiment
from dstorm.analysis.statistics import Estimate
from dstorm.base.quantities import Cost, Quantity


class Point(NamedTuple):
    x: float
    y: Estimate
    is_complete: bool

    @property
    def has_no_runs(self) -> bool:
        """Whether every run diverged or missed the target."""
        return self.y.why in ("diverged", "not reached")


@dataclass(frozen=True)
class SettingPanel:
    """Each method's points for one quantity, in experiments that differ only in one setting."""

    y: Quantity
    positions: dict[Any, float]
    """Where each value of the setting is on the x axis."""
    lines: dict[str, list[Point]]
    data: frozenset[str]
    """The digests of its experiments' data."""
    target: float | None

    @property
    def is_numeric(self) -> bool:
        return _are_numbers(self.positions)

    @property
    def points(self) -> list[Point]:
        return [point for line in self.lines.values() for point in line]


def _are_numbers(values: dict[Any, Any]) -> bool:
    return not any(isinstance(value, str) for value in values)


def _estimate(experiment: Experiment, method: Outcome, y: Quantity) -> Estimate:
    """A metric's mean in the window, or the cost of reaching the experiment's target."""
    if not isinstance(y, Cost):
        return method.sample(y).estimate()
    target = experiment.options.target
    assert target.value is not None
    return method.cost_to_reach(experiment.metric(target.metric), target.value, y).estimate()


def setting_panel(by_x: dict[Any, Experiment], y: Quantity, options: FigureOptions) -> SettingPanel:
    """The panel of `y`, given the experiment for each value of the setting."""
    if _are_numbers(by_x):
        positions = {x: x for x in sorted(by_x)}
    else:
        positions = {x: i for i, x in enumerate(by_x)}
    lines: dict[str, list[Point]] = {}
    for x, position in positions.items():
        for label, method in outcomes(by_x[x]).items():
            if not options.methods or label in options.methods:
                estimate = _estimate(by_x[x], method, y)
                point = Point(position, estimate, method.is_complete(estimate))
                lines.setdefault(label, []).append(point)
    data = frozenset(experiment.stored.data.digest for experiment in by_x.values())
    targets = {target_level(experiment, y) for experiment in by_x.values()}
    return SettingPanel(y, positions, lines, data, targets.pop() if len(targets) == 1 else None)


def marks_note(panels: list[SettingPanel]) -> list[str]:
    """A sentence for each unusual mark that the panels have."""
    points = [point for panel in panels for point in panel.points]
    notes = []
    if any(point.y.known and not point.is_complete for point in points):
        notes.append("Hollow: some runs diverged or missed the target.")
    if any(point.has_no_runs for point in points):
        notes.append("×: all runs diverged or missed the target.")
    return notes


def _x_values(
    panel: SettingPanel, all_panels: list[SettingPanel], scale: str
) -> tuple[list[float], bool]:
    """The values that the x axis must show, and whether it is logarithmic."""
    if not panel.is_numeric:
        return [-0.4, len(panel.positions) - 0.6], False
    xs = [x for other in all_panels if other.is_numeric for x in other.positions]
    return xs, scales.is_log(scale, auto=scales.spans_decades(xs))


def _y_values(
    panel: SettingPanel, all_panels: list[SettingPanel], scale: str
) -> tuple[list[float], bool]:
    """The same for the y axis, which panels of the same quantity on the same data share."""
    compared = [other for other in all_panels if (other.y, other.data) == (panel.y, panel.data)]
    estimates = [point.y for other in compared for point in other.points]
    ys = [estimate.mean for estimate in estimates]
    if any(estimate.known for estimate in estimates):
        ys += [other.target for other in compared if other.target is not None]
    log_y = scales.is_log(scale, auto=panel.y.scale != "percent" and scales.spans_decades(ys))
    for estimate in estimates:  # an interval that dips towards zero must not stretch a log axis
        ys += [end for end in (estimate.low, estimate.high) if not log_y or end > estimate.mean / 3]
    return ys, log_y


def draw_against(
    axes: Axes,
    panel: SettingPanel,
    all_panels: list[SettingPanel],
    styles: dict[str, Style],
    options: FigureOptions,
) -> None:
    """Draw the methods that have a style, on axes that suit all the panels of the figure."""
    xs, log_x = _x_values(panel, all_panels, options.x_scale)
    ys, log_y = _y_values(panel, all_panels, options.y_scale)
    axes.set_xlabel("" if options.x == "case" else options.x)
    if not scales.fit_axes(axes, xs, ys, log_x, log_y):
        reasons = (point.y.why for point in panel.points if point.y.why)
        canvas.say_empty(axes, next(reasons, "nothing to show"))
        return
    if not panel.is_numeric:
        _set_named_ticks(axes, list(map(str, panel.positions)))
    else:
        if len(set(xs)) <= 6:
            axes.set_xticks([x for x in sorted(set(xs)) if x > 0 or not log_x])
        scales.write_units(axes.xaxis, options.x)
    scales.write_units(axes.yaxis, panel.y.column)

    for number, (label, style) in enumerate(styles.items()):
        points = panel.lines.get(label, [])
        if panel.is_numeric:
            _draw_points(axes, points, style, label=label)
        else:  # the methods stand side by side at each name
            shift = 0.6 * ((number + 0.5) / len(styles) - 0.5)
            points = [point._replace(x=point.x + shift) for point in points]
            _draw_points(axes, points, style, label=label, linestyle="none")
    canvas.draw_target(axes, panel.target)


def _set_named_ticks(axes: Axes, names: list[str]) -> None:
    """Names are slanted only if they cannot stand side by side in two lines."""
    cell_inches = (
        axes.figure.bbox.width / axes.figure.dpi / cast(GridSpec, axes.get_gridspec()).ncols
    )
    characters = max(1, int((cell_inches - 0.6) / len(names) / 0.065))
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
    for point in points:
        x, y, is_complete = point
        if point.has_no_runs:
            axes.plot(x, axes.get_ylim()[1], "x", color=style.colour, ms=4, clip_on=False)
        if y.has_interval:
            span = [max(y.low, axes.get_ylim()[0]), y.high]
            axes.plot([x, x], span, color=style.colour, linewidth=0.7)
        face = style.colour if is_complete else "white"
        axes.plot(x, y.mean, marker=style.marker, color=style.colour, mfc=face, ms=4)
