"""Means, intervals and slopes. Whatever cannot be computed carries the reason."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtrit

STORED_DIGITS = 6
"""The significant digits of the values in curves/ and tuning/."""


@dataclass(frozen=True)
class Estimate:
    """A mean of `n` values with its 95% interval. If either is NaN, `why` gives the reason."""

    mean: float = math.nan
    std: float = math.nan
    low: float = math.nan
    high: float = math.nan
    n: int = 0
    why: str = ""
    is_rounding: bool = False
    """Whether it is a difference that rounding could account for."""

    @property
    def known(self) -> bool:
        return not math.isnan(self.mean)

    @property
    def has_interval(self) -> bool:
        return not math.isnan(self.low)

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0


@dataclass(frozen=True, order=True)
class Rounding:
    """How far rounding may move one metric. Values that it cannot tell apart are never ranked."""

    share: float
    """The error of the arithmetic, relative to the value."""
    floor: float
    """The error that is left however small the value is."""

    def hides(self, first: float, second: float) -> bool:
        """Whether the two may differ only by rounding, in the run or as they were stored."""
        size = max(abs(first), abs(second))
        if not math.isfinite(first - second):
            return False
        last_digit = 10.0 ** (math.floor(math.log10(size)) + 1 - STORED_DIGITS) if size else 0
        return abs(first - second) <= self.floor + self.share * size + last_digit


@dataclass(frozen=True)
class Sample:
    """One value for each seed. `why` explains a sample without any."""

    by_seed: Mapping[int, float] = field(default_factory=dict)
    why: str = ""

    def estimate(self) -> Estimate:
        return estimate(self.by_seed.values()) if self.by_seed else Estimate(why=self.why)

    def shared_with(self, other: "Sample") -> "Sample":
        """This sample, cut down to the seeds that both have."""
        shared = {seed: value for seed, value in self.by_seed.items() if seed in other.by_seed}
        return Sample(shared, "no shared seed" if self.by_seed else self.why)

    def minus(self, other: "Sample") -> "Sample":
        """The paired differences, over the seeds that both have."""
        shared = self.shared_with(other)
        differences = {seed: value - other.by_seed[seed] for seed, value in shared.by_seed.items()}
        return Sample(differences, shared.why)

    def change_from(self, other: "Sample", rounding: Rounding) -> Estimate:
        """The mean of the paired differences, which notes if it may be only rounding."""
        own_mean = self.shared_with(other).estimate().mean
        other_mean = other.shared_with(self).estimate().mean
        change = self.minus(other).estimate()
        return replace(change, is_rounding=rounding.hides(own_mean, other_mean))


def estimate(values: Iterable[float]) -> Estimate:
    """The mean, the sample standard deviation, and Student's interval for the mean."""
    sample = np.fromiter(values, float)
    n = len(sample)
    if not_finite := int((~np.isfinite(sample)).sum()):
        return Estimate(n=n, why=f"not finite in {not_finite} of {n}")
    if n == 1:
        return Estimate(float(sample[0]), n=1, why="one seed")
    # Measured from the first value, so that equal values have a spread of exactly zero.
    offsets = sample - sample[0]
    mean = float(sample[0] + offsets.mean())
    scale = float(np.abs(offsets).max()) or 1.0  # keeps the squares from overflowing
    std = scale * float((offsets / scale).std(ddof=1))
    half_width = float(stdtrit(n - 1, 0.975)) * std / math.sqrt(n)
    return Estimate(mean, std, low=mean - half_width, high=mean + half_width, n=n)


def log_slope(xs: Sequence[float], ys: Sequence[float]) -> Estimate:
    """The least-squares slope of log y against log x, with Student's interval for it."""
    n = len(xs)
    if len(set(xs)) < 2:
        return Estimate(n=n, why="fewer than two points")
    x = np.log(xs) - np.log(xs).mean()
    y = np.log(ys) - np.log(ys).mean()
    slope = float(x @ y / (x @ x))
    if n == 2:
        return Estimate(slope, n=n, why="only two points")
    error = math.sqrt(np.sum((y - slope * x) ** 2) / (n - 2) / (x @ x))
    half_width = float(stdtrit(n - 2, 0.975)) * error
    return Estimate(slope, error, low=slope - half_width, high=slope + half_width, n=n)


def run_average(iterations: np.ndarray, values: np.ndarray) -> float:
    """The mean over k = 0 … K − 1, with the values between records interpolated linearly."""
    span = iterations[-1] - iterations[0]
    if not span or not np.isfinite(values).all():
        return float(values.mean())
    return float((np.trapezoid(values, iterations) + (values[0] - values[-1]) / 2) / span)
