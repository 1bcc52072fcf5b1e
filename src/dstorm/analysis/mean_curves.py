"""Mean or median curves over seeds, as the figures and the report draw them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from dstorm.analysis.outcomes import Outcome, outcomes
from dstorm.analysis.results import Experiment, Results
from dstorm.base.quantities import COSTS, Quantity

_OF_TRAINING_ROWS = ("train_loss", "objective", "stationarity")
_FIRST_RECORDS = 5  # these are never thinned out, because curves move fastest there
_START_SHARE = 0.02  # of a run's iterations; report.js zooms past the same share


@dataclass(frozen=True)
class Curve:
    """One method's runs, averaged over seeds."""

    costs: dict[str, np.ndarray]
    """Each cost by its name, of shape (records,)."""
    bands: dict[str, np.ndarray]
    """Each metric, of shape (3, records): the mean or median, its lower edge and its upper edge."""

    def after_start(self, metric: Quantity) -> np.ndarray:
        """The part of a band that sets an axis: the first records would flatten all the rest."""
        iterations = self.costs["iterations"]
        return self.bands[metric.column][:, iterations >= _START_SHARE * iterations[-1]]


def featured(results: Results) -> list[Experiment]:
    """The experiments that get figures of their own.

    An ablation, a sweep and a `vary` each have a table or figure of all their experiments. So only
    the ablation's base is featured, and only the last experiment of a sweep or a `vary`.
    """
    groups = [sweep.experiments for sweep in results.options.sweeps.values()]
    groups += [list(combinations) for combinations in results.varied.values()]
    if ablation := results.options.ablation:
        groups.append([*(ablation.variants or results.experiments), ablation.base])
    groups = [[name for name in group if name in results.experiments] for group in groups]
    grouped = {name for group in groups for name in group}
    hidden = grouped - {group[-1] for group in groups if group}
    return [experiment for name, experiment in results.experiments.items() if name not in hidden]


def _thinned_indices(records: int, max_records: int) -> np.ndarray:
    """At most `max_records` indices: the first few, then even steps."""
    if records <= max_records:
        return np.arange(records)
    rest = np.linspace(_FIRST_RECORDS, records - 1, max_records - _FIRST_RECORDS)
    return np.concatenate([np.arange(_FIRST_RECORDS), rest.round().astype(int)])


def _mean_band(values: np.ndarray, metric: Quantity) -> np.ndarray:
    """From shape (seeds, records), the mean with one standard deviation either way."""
    mean = values.mean(axis=0)
    std = values.std(axis=0, ddof=min(len(values) - 1, 1))
    least = values.min(axis=0)
    # One wild seed can take mean − std below zero, where a log axis has no room for it.
    may_be_negative = (least < 0) & (metric.scale != "residual")
    low = np.where((mean > std) | may_be_negative, mean - std, least)
    high = np.minimum(mean + std, 100 if metric.scale == "percent" else np.inf)
    return np.array([mean, low, high])


def mean_curve(
    method: Outcome, max_records: int, metrics: list[Quantity], medians: Collection[Quantity] = ()
) -> Curve | None:
    """The mean of the kept runs, or for `medians` their quartiles; None if no run was kept."""
    if not method.kept:
        return None
    shortest = min(len(run.columns["iteration"]) for run in method.kept)
    indices = _thinned_indices(shortest, max_records)
    # With a budget in passes, seeds can end a little apart: their last records are averaged.
    indices[-1] = -1

    def stacked(quantity: Quantity) -> np.ndarray:
        return np.array([run.columns[quantity.column][indices] for run in method.kept])

    bands = {}
    for metric in metrics:
        with np.errstate(all="ignore"):
            if not method.has_column(metric):
                band = np.full((3, len(indices)), np.nan)
            elif metric in medians:
                band = np.quantile(stacked(metric), [0.5, 0.25, 0.75], axis=0)
            else:
                band = _mean_band(stacked(metric), metric)
        bands[metric.column] = np.where(np.isfinite(band).all(axis=0), band, np.nan)
    costs = {
        name: stacked(cost).mean(axis=0) for name, cost in COSTS.items() if method.has_column(cost)
    }
    return Curve(costs, bands)


def _mean_misleads(method: Outcome, metric: Quantity) -> bool:
    """Whether some seeds drag the mean away from the median, in the second half or at the end."""
    if len(method.kept) < 3 or not method.has_column(metric):
        return False
    columns = [run.columns[metric.column] for run in method.kept]
    with np.errstate(all="ignore"):
        half_and_end = [[column[len(column) // 2 :].mean(), column[-1]] for column in columns]
        median = np.median(half_and_end, axis=0)
        gap = abs(np.mean(half_and_end, axis=0) - median)
        if metric.scale == "residual":  # it is too noisy to judge by its last record
            return bool(gap[0] > median[0])
        tolerance = 2 if metric.scale == "percent" else abs(median) / 10
        return bool((gap > tolerance).any())


def curves_of(
    experiment: Experiment,
    max_records: int,
    metrics: list[Quantity],
    labels: Collection[str] | None = None,
    average: str = "auto",
) -> tuple[dict[str, Curve], list[Quantity]]:
    """Each method's curve, and the metrics for which all of them show medians and quartiles."""
    methods = outcomes(experiment)
    if labels:
        methods = {label: method for label, method in methods.items() if label in labels}
    medians = []
    for metric in metrics:
        misleads = (_mean_misleads(method, metric) for method in methods.values())
        if average == "median" or (average == "auto" and any(misleads)):
            medians.append(metric)
    curves = {}
    for label, method in methods.items():
        if curve := mean_curve(method, max_records, metrics, medians):
            curves[label] = curve
    return curves, medians


def curve_title(metric: Quantity, medians: Collection[Quantity]) -> str:
    return f"{metric.title}, median" if metric in medians else metric.title


def sample_remark(metric: Quantity, experiments: Iterable[Experiment]) -> str:
    """What an axis adds to the title of a training metric, in a figure that has no footnotes."""
    is_sampled = any(experiment.setting("measure.rows") for experiment in experiments)
    return ", on a sample" if is_sampled and metric.column in _OF_TRAINING_ROWS else ""


def needs_log_y(metric: Quantity, curves: Collection[Curve]) -> bool:
    """Whether the means after the start span so much that a linear axis would hide the least."""
    means = np.concatenate([[], *(curve.after_start(metric)[0] for curve in curves)])
    positive = means[means > 0]
    if metric.higher_is_better or not len(positive) or (metric.scale == "percent" and 0 in means):
        return False
    if metric.scale in ("loss", "other") and means[~np.isnan(means)].min() <= 0:
        return False
    least_ratio = {"residual": 1, "loss": 4}.get(metric.scale, 20)
    return bool(positive.max() >= least_ratio * positive.min())


def needs_log_x(cost: str, curves: Collection[Curve]) -> bool:
    """Whether the runs end so far apart that a linear axis would squeeze the shortest."""
    ends = [curve.costs[cost][-1] for curve in curves if curve.costs[cost][-1] > 0]
    return bool(ends and max(ends) > 4 * min(ends))
