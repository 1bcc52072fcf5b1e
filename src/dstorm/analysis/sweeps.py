"""A quantity against a setting, with the slope that it has on log axes."""

from dataclasses import dataclass

import numpy as np

from dstorm.analysis.outcomes import CENTRALISED, disclosures, outcomes
from dstorm.analysis.report_options import Sweep
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.statistics import Estimate, log_slope
from dstorm.base.quantities import COSTS, Quantity


@dataclass(frozen=True)
class Point:
    experiment: str
    method: str
    centralized: bool
    x: float
    y: Estimate
    runs: int
    complete: bool
    """No run diverged or missed the target. A mean of the survivors would flatter the slope."""

    @property
    def on_log_axes(self) -> bool:
        return self.x > 0 and self.y.mean > 0

    @property
    def fitted(self) -> bool:
        return self.complete and self.on_log_axes


@dataclass(frozen=True)
class Line:
    name: str
    points: list[Point]

    @property
    def shown(self) -> str:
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
    """No point may miss the line by a tenth of its value, a tenth of the span, and its interval."""
    x, y = np.log([(point.x, point.y.mean) for point in points]).T
    misses = np.abs(y - y.mean() - slope * (x - x.mean()))
    doubts = np.nan_to_num(np.log([point.y.high / point.y.mean for point in points]))
    return bool((misses <= np.maximum(doubts, max(np.log(1.1), np.ptp(y) / 10))).all())


@dataclass(frozen=True)
class Measured:
    """A sweep with its points."""

    title: str
    options: Sweep
    lines: list[Line]
    notes: list[str]
    metric: Quantity

    @property
    def quantity(self) -> Quantity:
        options = self.options
        return self.metric if options.target is None else COSTS[options.cost]

    @property
    def x_title(self) -> str:
        key = self.options.setting
        return f"{key.rpartition('.')[2].replace('_', ' ').capitalize()} ({key})"

    @property
    def y_title(self) -> str:
        options, metric = self.options, self.metric
        if options.target is not None:
            return f"{self.quantity.title} to reach {metric.noun} {options.target:g}"
        return f"{metric.title}, mean over the {options.over}"


def _point(sweep: Sweep, metric: Quantity, experiment: Experiment, label: str) -> Point | None:
    record, method = experiment.record, outcomes(experiment)[label]
    x = sweep.value(record.settings, record.methods[label].settings)
    if sweep.setting == "graph.agents":
        x = record.graph.agents
    if not isinstance(x, int | float):
        return None
    if sweep.target is None:
        y = method.sample(metric, sweep.over).estimate()
    else:
        y = method.cost_to_reach(metric, sweep.target, COSTS[sweep.cost]).estimate()
    complete = method.is_complete(y)
    return Point(experiment.name, label, method.centralized, x, y, len(method.runs), complete)


def _measure(results: Results, title: str, sweep: Sweep) -> Measured:
    experiments, notes, metric = [], [], results.metrics[sweep.metric]
    for name in sweep.experiments:
        if name in results.experiments:
            experiments.append(results.experiments[name])
            notes += [f"{name}: {note}" for note in disclosures(results.experiments[name])]
        else:
            notes.append(f"{name} was {results.why_not_run(name)}.")
    lines = []
    for line, labels in sweep.labels_by_line(results.settings).items():
        points = []
        for experiment in experiments:
            for label in (label for label in labels if label in experiment.runs):
                if point := _point(sweep, metric, experiment, label):
                    points.append(point)
                else:
                    notes.append(f"{experiment.name}: {label} was run without {sweep.setting}.")
        lines.append(Line(line, sorted(points, key=lambda point: point.x)))
    return Measured(title, sweep, lines, notes, metric)


def measure_sweeps(results: Results) -> list[Measured]:
    return [_measure(results, title, sweep) for title, sweep in results.options.sweeps.items()]


def slope_interval(slope: Estimate) -> str:
    return f"[{slope.low:.2f}, {slope.high:.2f}]" if slope.has_interval else f"({slope.why})"
