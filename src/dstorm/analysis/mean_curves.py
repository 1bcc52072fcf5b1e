"""Mean or median curves over seeds, as the figures and the report draw them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from dstorm.analysis.outcomes import Outcome, outcomes
from dstorm.analysis.results import Experiment, Results
from dstorm.base.quantities import COSTS, Quantity


@dataclass(frozen=True)
class Curve:
    costs: dict[str, np.ndarray]
    bands: dict[str, np.ndarray]
    """For each metric, three rows: the mean or median, and the two edges of its band."""

    def after_start(self, metric: Quantity) -> np.ndarray:
        """The part of a band that sets an axis: the first records would flatten all the rest."""
        iterations = self.costs["iterations"]
        return self.bands[metric.column][:, iterations >= 0.02 * iterations[-1]]


def featured(results: Results) -> list[Experiment]:
    """The experiments whose curves matter most: not an ablation's variants, which have their
    table, and of each sweep, which has its figure, only the last."""
    run = results.experiments
    groups = [sweep.experiments for sweep in results.options.sweeps.values()]
    groups += map(list, results.varied.values())
    if ablation := results.options.ablation:
        groups.append([*(ablation.variants or run), ablation.base])
    groups = [[name for name in group if name in run] for group in groups]
    minor = {name for group in groups for name in group} - {group[-1] for group in groups if group}
    return [experiment for name, experiment in run.items() if name not in minor]


def _thinned(count: int, most: int) -> np.ndarray:
    """At most `most` positions: the first few, where curves move fastest, then even steps."""
    if count <= most:
        return np.arange(count)
    return np.concatenate([np.arange(5), np.linspace(5, count - 1, most - 5).round().astype(int)])


def mean_curve(
    method: Outcome, most: int, metrics: list[Quantity], medians: Collection[Quantity] = ()
) -> Curve | None:
    """The mean of the kept runs at up to `most` records; None if no run was kept."""
    if not method.kept:
        return None
    # With a budget in passes, seeds can end a little apart: their last records are averaged.
    picked = _thinned(min(len(run.columns["iteration"]) for run in method.kept), most)
    picked[-1] = -1

    def stacked(quantity: Quantity) -> np.ndarray:
        return np.array([run.columns[quantity.column][picked] for run in method.kept])

    bands = {}
    for metric in metrics:
        if metric.column not in method.kept[0].columns:
            bands[metric.column] = np.full((3, len(picked)), np.nan)
            continue
        values = stacked(metric)
        with np.errstate(all="ignore"):
            mean, std = values.mean(axis=0), values.std(axis=0, ddof=min(len(values) - 1, 1))
            # One wild seed can take mean − std below zero, where a log axis has no room for it.
            low = np.where(
                (mean > std) | (values.min(axis=0) < 0) & (metric.scale != "residual"),
                mean - std,
                values.min(axis=0),
            )
            high = np.minimum(mean + std, 100 if metric.scale == "percent" else np.inf)
            if metric in medians:
                mean, low, high = np.quantile(values, [0.5, 0.25, 0.75], axis=0)
        band = np.array([mean, low, high])
        bands[metric.column] = np.where(np.isfinite(band).all(axis=0), band, np.nan)
    costs = {name: cost for name, cost in COSTS.items() if cost.column in method.kept[0].columns}
    return Curve({name: stacked(cost).mean(axis=0) for name, cost in costs.items()}, bands)


def _mean_misleads(method: Outcome, metric: Quantity) -> bool:
    """Whether some seeds drag the mean away from the median, over the runs' second halves or at
    their ends. A residual is too noisy to judge by one record."""
    if len(method.kept) < 3 or metric.column not in method.kept[0].columns:
        return False
    columns = [run.columns[metric.column] for run in method.kept]
    with np.errstate(all="ignore"):
        late = [[column[len(column) // 2 :].mean(), column[-1]] for column in columns]
        mean, median = np.mean(late, axis=0), np.median(late, axis=0)
        if metric.scale == "residual":
            return bool(abs(mean[0] - median[0]) > median[0])
        return bool(
            (abs(mean - median) > (2 if metric.scale == "percent" else abs(median) / 10)).any()
        )


def curves_of(
    experiment: Experiment,
    most: int,
    metrics: list[Quantity],
    labels: Collection[str] | None = None,
    average: str = "auto",
) -> tuple[dict[str, Curve], list[Quantity]]:
    """Each method's curve, and the metrics for which all of them show medians and quartiles."""
    methods = [one for one in outcomes(experiment).values() if not labels or one.label in labels]
    medians = [
        metric
        for metric in metrics
        if average == "median"
        or (average == "auto" and any(_mean_misleads(one, metric) for one in methods))
    ]
    curves = {one.label: mean_curve(one, most, metrics, medians) for one in methods}
    return {label: curve for label, curve in curves.items() if curve}, medians


def curve_title(metric: Quantity, medians: Collection[Quantity]) -> str:
    return metric.title + ", median" * (metric in medians)


def needs_log_y(metric: Quantity, curves: list[Curve]) -> bool:
    """Whether the means after the start span so much that a linear axis would hide the least."""
    means = np.concatenate([[], *(curve.after_start(metric)[0] for curve in curves)])
    positive = means[means > 0]
    if metric.higher_is_better or not len(positive) or (metric.scale == "percent" and 0 in means):
        return False
    if metric.scale in ("loss", "other") and means[~np.isnan(means)].min() <= 0:
        return False
    least_ratio = {"residual": 1, "loss": 4}.get(metric.scale, 20)
    return bool(positive.max() >= least_ratio * positive.min())


def needs_log_x(cost: str, curves: list[Curve]) -> bool:
    """Whether the runs end so far apart that a linear axis would squeeze the shortest."""
    ends = [curve.costs[cost][-1] for curve in curves if curve.costs[cost][-1] > 0]
    return bool(ends and max(ends) > 4 * min(ends))
