"""The numbers from which report.js draws each experiment's curves."""

import math
from collections.abc import Iterable
from typing import Any

from dstorm.analysis.mean_curves import curve_title, curves_of, featured, needs_log_x, needs_log_y
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.stored_settings import given_cost

# The most records in a curve. They decide the size of the page.
_FEATURED_RECORDS = 51
_OTHER_RECORDS = 21


def json_numbers(values: Iterable[float], digits: int = 4) -> list[float | None]:
    """The values rounded, so that their JSON is short. JSON has no NaN or infinity."""
    rounded = (float(f"{value:.{digits}g}") for value in values)
    short = (int(value) if value % 1 == 0 and value < 1e9 else value for value in rounded)
    return [value if math.isfinite(value) else None for value in short]


class _Arrays:
    """Arrays by number. Methods and windows share many, and the page holds each one once."""

    def __init__(self) -> None:
        self.numbers: dict[tuple[float | None, ...], int] = {}

    def add(self, values: Iterable[float], digits: int = 4) -> int:
        return self.numbers.setdefault(tuple(json_numbers(values, digits)), len(self.numbers))


def chart_data(results: Results) -> dict[str, Any]:
    """The curves of every experiment that was run, and the arrays that they refer to."""
    featured_names = {experiment.name for experiment in featured(results)}
    arrays = _Arrays()
    curves = [
        _curves(experiment, _FEATURED_RECORDS if name in featured_names else _OTHER_RECORDS, arrays)
        for name, experiment in results.experiments.items()
    ]
    return {"curves": curves, "arrays": list(arrays.numbers)}


def _curves(experiment: Experiment, max_records: int, arrays: _Arrays) -> dict[str, Any]:
    metrics = experiment.figure_metrics
    curves, medians = curves_of(experiment, max_records, metrics)
    precisions = [4 if metric.scale in ("residual", "percent") else 5 for metric in metrics]
    series = [
        {
            "label": label,
            "x": {cost: arrays.add(values) for cost, values in curve.costs.items()},
            # The band is kept as distances from the mean, which need fewer digits.
            "y": [
                [arrays.add(mean, digits), arrays.add(mean - low, 2), arrays.add(high - mean, 2)]
                for digits, (mean, low, high) in zip(precisions, curve.bands.values(), strict=True)
            ],
        }
        for label, curve in curves.items()
    ]
    window = given_cost(experiment.setting("window"))
    cost, _ = window or given_cost(experiment.setting("budget")) or ("iterations", None)
    target = experiment.options.target
    return {
        "cost": cost,
        "window": window and json_numbers(window[1], 10),
        "logX": [cost for cost in experiment.costs if needs_log_x(cost, curves.values())],
        "metrics": [
            {"title": curve_title(metric, medians), "log": needs_log_y(metric, curves.values())}
            for metric in metrics
        ],
        "targets": [target.value if metric.column == target.metric else None for metric in metrics],
        "series": series,
    }
