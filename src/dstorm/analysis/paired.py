"""Comparing two methods seed by seed, and finding the seeds that swamp a mean."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr

from dstorm.analysis.statistics import Estimate, Rounding, Sample, estimate
from dstorm.base.quantities import Quantity

SEEDS_PER_WILD_SEED = 5
"""At most one seed in so many is called wild. More than that is the method's usual spread."""
WILD_GAP = 10
"""A wild seed is further from the other seeds than this many times their range."""


def as_loss(value: float, metric: Quantity, rounding: Rounding) -> float:
    """The value on a scale where lower is better. Residuals are compared by ratio, so in logs."""
    if metric.scale == "residual":
        return math.log(max(value, rounding.floor, 1e-300)) if math.isfinite(value) else math.nan
    return -value if metric.higher_is_better else value


def gain(value: float, other: float, metric: Quantity, rounding: Rounding) -> float:
    """How much better `other` is, on the scale of `as_loss`; 0 if that may be only rounding."""
    if rounding.hides(value, other):
        return 0.0
    return as_loss(value, metric, rounding) - as_loss(other, metric, rounding)


def large_change(metric: Quantity, value: float) -> float:
    """The change from `value` that matters: a factor for a residual, otherwise a difference."""
    if metric.coarse_margin is not None:
        return metric.coarse_margin
    return 2 if metric.scale == "residual" else abs(value) / 100


@dataclass(frozen=True)
class Comparison:
    """One sample against another, over the seeds that both have."""

    change: Estimate
    """The mean of the paired differences."""
    ratio: Estimate
    """For a residual, the geometric mean of the paired ratios."""
    won: int
    """The seeds on which it is better by more than rounding. If no direction is known: lower."""
    lost: int
    is_better: bool
    """Whether it is better by more than the seeds or rounding could account for."""
    is_worse: bool

    @property
    def is_significant(self) -> bool:
        return self.is_better or self.is_worse


def compare(sample: Sample, other: Sample, metric: Quantity, rounding: Rounding) -> Comparison:
    """Compare two samples with a paired t-test and a sign test, each two-sided at 5%.

    The sign test decides where it can, since one wild seed cannot move it. It needs six seeds.
    """
    change = sample.change_from(other, rounding)
    if not change.known:
        return Comparison(change, change, won=0, lost=0, is_better=False, is_worse=False)
    seeds = sample.shared_with(other).by_seed
    pairs = [(value, other.by_seed[seed]) for seed, value in seeds.items()]
    gains = [gain(theirs, own, metric, rounding) for own, theirs in pairs]
    won = sum(one > 0 for one in gains)
    lost = sum(one < 0 for one in gains)
    excess = estimate(
        as_loss(own, metric, rounding) - as_loss(theirs, metric, rounding) for own, theirs in pairs
    )
    if change.is_rounding:
        is_better = is_worse = False
    elif 2 * bdtr(min(won, lost), won + lost, 0.5) < 0.05:
        is_better, is_worse = won > lost, lost > won
    else:
        is_better, is_worse = excess.high < 0, excess.low > 0
    ratio = _ratio(excess) if metric.scale == "residual" else Estimate(why="not a residual")
    return Comparison(change, ratio, won, lost, is_better, is_worse)


def _ratio(logs: Estimate) -> Estimate:
    with np.errstate(over="ignore"):
        mean, low, high = np.exp([logs.mean, logs.low, logs.high]).tolist()
    return Estimate(mean, low=low, high=high, n=logs.n, why=logs.why)


def wild_seeds(sample: Sample, metric: Quantity, rounding: Rounding) -> list[int]:
    """The few seeds that lie so far from all the others that they decide the standard deviation."""
    values = sample.by_seed
    if not sample.estimate().known:
        return []
    median = float(np.median(list(values.values())))
    outermost_first = sorted(values, key=lambda seed: -abs(values[seed] - median))
    for count in range(len(values) // SEEDS_PER_WILD_SEED, 0, -1):
        others = [values[seed] for seed in outermost_first[count:]]
        candidates = outermost_first[:count]
        if all(_is_far(values[seed], others, metric, rounding) for seed in candidates):
            return sorted(candidates)
    return []


def _is_far(value: float, others: list[float], metric: Quantity, rounding: Rounding) -> bool:
    nearest = min(others, key=lambda other: abs(value - other))
    large = large_change(metric, nearest)
    if metric.scale == "residual":
        large = math.log(large)
    matters = abs(gain(value, nearest, metric, rounding)) > large
    return matters and abs(value - nearest) > WILD_GAP * (max(others) - min(others))
