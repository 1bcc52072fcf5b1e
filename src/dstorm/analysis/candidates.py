"""The candidates of a tuning grid, and whether the grid is fine enough to rank the methods."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from dstorm.analysis.csv_files import Row
from dstorm.analysis.outcomes import outcomes
from dstorm.analysis.paired import gain, large_change
from dstorm.analysis.results import Experiment
from dstorm.analysis.statistics import Rounding
from dstorm.base.quantities import Quantity


@dataclass(frozen=True)
class Candidate:
    """One point of a method's grid."""

    values: dict[str, float | str]
    """The value of each tuned parameter."""
    row: Row
    """Its row in tuning/, with its scores and flags."""

    @classmethod
    def from_row(cls, row: Row) -> "Candidate":
        values: dict[str, float | str] = {}
        for assignment in re.split(r", (?=[\w.]+=)", row["candidate"]):  # "step=0.1, a.b=8"
            name, _, text = assignment.partition("=")
            is_number = re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", text)
            values[name] = float(text) if is_number else text
        return cls(values, row)

    @property
    def diverged(self) -> bool:
        return self.row["status"] == "diverged"

    @property
    def chosen(self) -> bool:
        return self.row["chosen"]

    def score(self, metric: Quantity) -> float:
        return math.nan if self.diverged else self.row.get(metric.score_column, math.nan)

    def values_except(self, parameter: str) -> tuple[tuple[str, float | str], ...]:
        return tuple((name, value) for name, value in self.values.items() if name != parameter)


def candidates_of(experiment: Experiment) -> dict[str, list[Candidate]]:
    """The grid of each tuned method, by its label."""
    grids: dict[str, list[Candidate]] = {}
    for row in experiment.candidates:
        grids.setdefault(row["method"], []).append(Candidate.from_row(row))
    return grids


def grid_line(grid: list[Candidate], parameter: str, through: Candidate) -> list[Candidate]:
    """The candidates that differ from `through` only in a numeric `parameter`, sorted by it."""
    line = [
        candidate
        for candidate in grid
        if candidate.values_except(parameter) == through.values_except(parameter)
        and isinstance(candidate.values[parameter], float)
    ]
    return sorted(line, key=lambda candidate: candidate.values[parameter])


def _margin(grid: list[Candidate], metric: Quantity, rounding: Rounding) -> float:
    """How far a finer grid might move the chosen candidate's score, on the scale of `as_loss`.

    Along each numeric parameter that is the smaller of the changes to its two neighbours, or the
    gain from a better neighbour if that is larger.
    """
    changes = [0.0]
    for chosen in (candidate for candidate in grid if candidate.chosen):
        score = chosen.score(metric)
        for parameter, value in chosen.values.items():
            if not isinstance(value, float):
                continue
            line = grid_line(grid, parameter, through=chosen)
            index = next(i for i, candidate in enumerate(line) if candidate is chosen)
            neighbours = [line[i] for i in (index - 1, index + 1) if 0 <= i < len(line)]
            gains = [gain(score, other.score(metric), metric, rounding) for other in neighbours]
            gains = list(filter(math.isfinite, gains))
            if gains:
                changes += [min(map(abs, gains)), *gains]
    return max(changes)


@dataclass(frozen=True)
class Standing:
    """A method's place in the ranking by one metric."""

    label: str
    mean: float
    margin: float
    """How far a finer grid might move it: a factor for a residual, and otherwise a difference."""
    is_coarse: bool
    too_close: list[str]
    """The methods from which it differs by less than its margin or theirs."""
    tied: list[str]
    """The methods from which it may differ only by rounding. They share its place."""
    places: tuple[int, int]
    """The best and the worst place that it may have, counted from 1."""


def standings(experiment: Experiment, metric: Quantity) -> list[Standing]:
    """The methods from the best mean to the worst. One that was not tuned has no margin."""
    if not metric.ranked:
        return []
    means = {}
    for label, method in outcomes(experiment).items():
        estimate = method.sample(metric).estimate()
        if estimate.known and not method.centralized:
            means[label] = estimate.mean
    rounding = experiment.rounding(metric)
    grids = candidates_of(experiment)
    margins = {label: _margin(grids.get(label, []), metric, rounding) for label in means}
    order = sorted(means, key=lambda label: means[label], reverse=metric.higher_is_better)

    ranking = []
    for place, label in enumerate(order):
        others = [other for other in means if other != label]
        tied = [other for other in others if rounding.hides(means[label], means[other])]
        gaps = {other: gain(means[label], means[other], metric, rounding) for other in others}
        too_close = [
            other for other, gap in gaps.items() if abs(gap) < max(margins[other], margins[label])
        ]
        not_ranked = {*tied, *too_close}
        clearly_better = sum(other not in not_ranked for other in order[:place])
        margin = math.exp(margins[label]) if metric.scale == "residual" else margins[label]
        standing = Standing(
            label=label,
            mean=means[label],
            margin=margin,
            is_coarse=margin > large_change(metric, means[label]),
            too_close=too_close,
            tied=tied,
            places=(1 + clearly_better, 1 + clearly_better + len(too_close)),
        )
        ranking.append(standing)
    return ranking


def too_coarse(experiment: Experiment) -> Iterator[tuple[Quantity, list[str]]]:
    """Each metric with the methods whose margin is large, and leaves their place open."""
    if not experiment.candidates:
        return
    for metric in experiment.figure_metrics:
        ranking = standings(experiment, metric)
        # No finer grid would part methods that are equal up to rounding.
        still_open = [method for method in ranking if set(method.too_close) - set(method.tied)]
        if labels := [method.label for method in still_open if method.is_coarse]:
            yield metric, labels
