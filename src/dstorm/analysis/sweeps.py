"""Measuring a sweep: a quantity against a setting, and its slope on log axes."""

from dataclasses import dataclass

import numpy as np

from dstorm.analysis.outcomes import CENTRALISED, disclosures, outcomes
from dstorm.analysis.report_options import Sweep
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.statistics import Estimate, log_slope
from dstorm.base.quantities import COSTS, Quantity


@dataclass(frozen=True)
class Point:
    """One method in one experiment: the setting is `x`, and the quantity is `y`."""

    experiment: str
    method: str
    centralized: bool
    x: float
    y: Estimate
    runs: int
    complete: bool
    """No run diverged or missed the target. A mean of the survivors would flatter the slope."""
    is_noise: bool
    """Its mean is zero up to rounding, so it says nothing of a slope."""

    @property
    def on_log_axes(self) -> bool:
        return self.x > 0 and self.y.mean > 0

    @property
    def fitted(self) -> bool:
        """Whether it enters the slope."""
        return self.complete and self.on_log_axes and not self.is_noise


@dataclass(frozen=True)
class Line:
    name: str
    points: list[Point]

    @property
    def display_name(self) -> str:
        centralized = self.points and all(point.centralized for point in self.points)
        return self.name + (CENTRALISED if centralized else "")

    @property
    def slope(self) -> Estimate:
        points = [point for point in self.points if point.fitted]
        slope = log_slope([point.x for point in points], [point.y.mean for point in points])
        if slope.known and not _is_straight(points, slope.mean):
            return Estimate(n=slope.n, why="not a line")
        return slope


def _is_straight(points: list[Point], slope: float) -> bool:
    """Whether the points follow the fitted line.

    Each may miss it by the largest of: a tenth of its value, a tenth of the span, its interval.
    """
    x, y = np.log([(point.x, point.y.mean) for point in points]).T
    residuals = np.abs(y - y.mean() - slope * (x - x.mean()))
    half_widths = np.nan_to_num(np.log([point.y.high / point.y.mean for point in points]))
    tolerances = np.maximum(half_widths, max(np.log(1.1), np.ptp(y) / 10))
    return bool((residuals <= tolerances).all())


@dataclass(frozen=True)
class MeasuredSweep:
    """A sweep with its points."""

    title: str
    options: Sweep
    lines: list[Line]
    notes: list[str]
    metric: Quantity

    @property
    def quantity(self) -> Quantity:
        """What the y axis shows."""
        return self.metric if self.options.target is None else COSTS[self.options.cost]

    @property
    def x_title(self) -> str:
        key = self.options.setting
        return f"{key.rpartition('.')[2].replace('_', ' ').capitalize()} ({key})"

    @property
    def y_title(self) -> str:
        if self.options.target is not None:
            return f"{self.quantity.title} to reach {self.metric.noun} {self.options.target:g}"
        return f"{self.metric.title}, mean over the {self.options.over}"


def _point(results: Results, sweep: Sweep, experiment: Experiment, label: str) -> Point | None:
    """None if the method was run without the swept setting."""
    stored = experiment.stored
    default = sweep.default(experiment.name, label, results.varied, results.swept_defaults)
    x = sweep.value(stored.settings, stored.methods[label].settings, default)
    if sweep.setting == "graph.agents":  # a graph from a file has no such setting
        x = stored.graph.agents
    if not isinstance(x, int | float):
        return None
    method = outcomes(experiment)[label]
    metric = results.metrics[sweep.metric]
    if sweep.target is None:
        y = method.sample(metric, sweep.over).estimate()
    else:
        y = method.cost_to_reach(metric, sweep.target, COSTS[sweep.cost]).estimate()
    return Point(
        experiment=experiment.name,
        method=label,
        centralized=method.centralized,
        x=x,
        y=y,
        runs=len(method.runs),
        complete=method.is_complete(y),
        is_noise=sweep.target is None and experiment.rounding(metric).hides(y.mean, 0),
    )


def _measure(results: Results, title: str, sweep: Sweep) -> MeasuredSweep:
    notes = []
    for name in sweep.experiments:
        if name in results.experiments:
            notes += [f"{name}: {note}" for note in disclosures(results.experiments[name])]
        else:
            notes.append(f"{name} was {results.why_not_run(name)}.")
    lines = []
    for line_name, labels in sweep.labels_by_line(results.settings).items():
        points = []
        for experiment in results.experiments_named(sweep.experiments):
            for label in (label for label in labels if label in experiment.runs):
                if point := _point(results, sweep, experiment, label):
                    points.append(point)
                else:
                    notes.append(f"{experiment.name}: {label} was run without {sweep.setting}.")
        lines.append(Line(line_name, sorted(points, key=lambda point: point.x)))
    return MeasuredSweep(title, sweep, lines, notes, results.metrics[sweep.metric])


def measure_sweeps(results: Results) -> list[MeasuredSweep]:
    return [_measure(results, title, sweep) for title, sweep in results.options.sweeps.items()]


def slope_interval(slope: Estimate) -> str:
    return f"[{slope.low:.2f}, {slope.high:.2f}]" if slope.has_interval else f"({slope.why})"
