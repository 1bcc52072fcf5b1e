"""Panels of curves against a cost: which axes they share, and drawing one of them."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from dstorm.analysis.figures import canvas, scales
from dstorm.analysis.figures.style import Style
from dstorm.analysis.mean_curves import Curve, curve_title, curves_of, needs_log_x, needs_log_y
from dstorm.analysis.report_options import FigureOptions
from dstorm.analysis.results import Experiment
from dstorm.base.quantities import COSTS, Quantity

_MAX_RECORDS = 101
_MARKERS_PER_CURVE = 5
_MAX_METHODS = 6  # in one panel; more are drawn in groups
_GROUP_SIZE = 4


@dataclass(frozen=True)
class CurvePanel:
    """All curves of one metric in one experiment."""

    experiment: Experiment
    metric: Quantity
    title: str
    curves: dict[str, Curve]

    @property
    def target(self) -> float | None:
        return target_level(self.experiment, self.metric)


@dataclass(frozen=True)
class Frame:
    """The axes of a panel. Panels of the same metric on the same data have equal frames."""

    cost: str
    log_x: bool
    log_y: bool
    xs: np.ndarray
    """The values that the x axis must show."""
    ys: np.ndarray
    """The values that the y axis must show."""
    cuts_start: bool
    """Whether some point of a curve, usually its first, lies outside the y axis."""


def target_level(experiment: Experiment, metric: Quantity) -> float | None:
    """The level that `report.target` gives for this metric, if any."""
    target = experiment.options.target
    return target.value if target.metric == metric.column else None


def in_groups(labels: list[str]) -> list[list[str]]:
    """The labels in groups of about equal size, each few enough for one panel."""
    if len(labels) <= _MAX_METHODS:
        return [labels]
    count = math.ceil(len(labels) / _GROUP_SIZE)
    return [labels[i * len(labels) // count : (i + 1) * len(labels) // count] for i in range(count)]


def panels_of(
    experiment: Experiment, metrics: list[Quantity], options: FigureOptions
) -> list[CurvePanel]:
    """A panel for each metric."""
    curves, medians = curves_of(experiment, _MAX_RECORDS, metrics, options.methods, options.average)
    return [CurvePanel(experiment, one, curve_title(one, medians), curves) for one in metrics]


def framed(
    rows: list[list[CurvePanel]], options: FigureOptions
) -> list[list[tuple[CurvePanel, Frame]]]:
    """Each panel of a figure with its frame.

    All panels have one kind of x scale. Those on the same data share their x range, and those that
    also have the same metric share their y axis.
    """
    by_data: dict[str, list[CurvePanel]] = {}
    for row in rows:
        for panel in row:
            by_data.setdefault(panel.experiment.stored.data.digest, []).append(panel)
    is_uneven = any(needs_log_x(options.x, _curves(panels)) for panels in by_data.values())
    log_x = scales.is_log(options.x_scale, auto=is_uneven)

    def frame(panel: CurvePanel) -> Frame:
        return _frame(panel.metric, by_data[panel.experiment.stored.data.digest], log_x, options)

    return [[(panel, frame(panel)) for panel in row] for row in rows]


def _curves(panels: Collection[CurvePanel]) -> list[Curve]:
    return [curve for panel in panels for curve in panel.curves.values()]


def _first_record(log_x: bool) -> int:
    """Iteration 0 would take up half of a log axis."""
    return 1 if log_x else 0


def _frame(
    metric: Quantity, on_same_data: list[CurvePanel], log_x: bool, options: FigureOptions
) -> Frame:
    first = _first_record(log_x)
    xs = np.concatenate([[], *(curve.costs[options.x][first:] for curve in _curves(on_same_data))])

    compared = [panel for panel in on_same_data if panel.metric == metric]
    curves = _curves(compared)
    log_y = scales.is_log(options.y_scale, auto=needs_log_y(metric, curves))
    bands = [curve.after_start(metric) for curve in curves]
    if log_y:  # a band that dips towards zero must not stretch the axis
        bands = [np.maximum(band, band[0] / 3) for band in bands]
    ys = np.concatenate([[], *map(np.ravel, bands)])
    if scales.limits(ys, log_y):
        ys = np.r_[ys, [panel.target for panel in compared if panel.target is not None]]

    # The start is shown too, unless it would leave less than half of the axis to the rest.
    means = np.concatenate([[], *(curve.bands[metric.column][0, first:] for curve in curves)])
    if scales.span(np.r_[ys, means], log_y) <= 2 * scales.span(ys, log_y):
        ys = np.r_[ys, means]
    low, high = scales.limits(ys, log_y) or (-np.inf, np.inf)
    cuts_start = bool(((means < low) | (means > high)).any())
    return Frame(options.x, log_x, log_y, xs, ys, cuts_start)


def cut_start_note(rows: list[list[tuple[CurvePanel, Frame]]]) -> list[str]:
    """A sentence that names the metrics whose y axes cut a curve off, if there are any."""
    cut = [panel.metric.noun for row in rows for panel, frame in row if frame.cuts_start]
    names = ", ".join(dict.fromkeys(cut))
    return [f"Some curves start or run outside the y axis for {names}."] if cut else []


def draw_curves(axes: Axes, panel: CurvePanel, frame: Frame, styles: dict[str, Style]) -> None:
    """Draw one panel. Curves without a style are grey, as the background of a group."""
    axes.set_xlabel(COSTS[frame.cost].title)
    if not panel.curves:
        canvas.say_empty(axes, "no run was kept")
        return
    has_values = any(np.isfinite(one.bands[panel.metric.column]).any() for one in _curves([panel]))
    if not has_values or not scales.fit_axes(axes, frame.xs, frame.ys, frame.log_x, frame.log_y):
        canvas.say_empty(axes, "no finite value")
        return
    if not frame.log_x:
        axes.set_xlim(left=0)
    scales.write_units(axes.xaxis, frame.cost)

    first = _first_record(frame.log_x)
    for label, curve in panel.curves.items():
        x = curve.costs[frame.cost][first:]
        band = curve.bands[panel.metric.column][:, first:]
        visible = np.isfinite(band[0])
        if frame.log_x:
            visible &= x > 0
        if frame.log_y:
            visible &= band[0] > 0
        x = x[visible]
        mean, low, high = band[:, visible]
        if label not in styles:
            axes.plot(x, mean, color="#d4d4d4", lw=0.7, zorder=0.9, path_effects=canvas.ROUNDED)
            continue
        style = styles[label]
        if frame.log_y:
            low = np.maximum(low, axes.get_ylim()[0])
        if (high > low).any():
            canvas.shade(axes, x, low, high, color=style.colour, alpha=0.16)
        offset = (1 + list(styles).index(label)) / len(styles)
        marked = _marker_indices(np.log(x) if frame.log_x else x, offset)
        look = canvas.line_look(style, width=1.2)
        axes.plot(
            x, mean, **look, marker=style.marker, ms=3.5, mew=0, markevery=marked, label=label
        )
    canvas.draw_target(axes, panel.target)


def _marker_indices(x: np.ndarray, offset: float) -> list[int]:
    """Evenly spaced records. Each method has its own `offset`, so that equal curves both show."""
    if not len(x):
        return []
    shares = (np.arange(_MARKERS_PER_CURVE) + offset) / _MARKERS_PER_CURVE
    return list(np.searchsorted(x, x[0] + 0.999 * shares * np.ptp(x)))
