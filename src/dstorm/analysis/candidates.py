"""The candidates of a method's grid, and what its gaps leave open."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from dstorm.analysis.outcomes import outcomes
from dstorm.analysis.results import Experiment
from dstorm.base.quantities import SCORES, Quantity


@dataclass(frozen=True)
class Candidate:
    values: dict[str, float | str]
    """Of the tuned parameters."""
    row: dict[str, Any]

    @classmethod
    def of(cls, row: dict[str, Any]) -> "Candidate":
        pairs = (part.partition("=") for part in re.split(r", (?=\w+=)", row["candidate"]))
        return cls({name: _number_or_word(text) for name, _, text in pairs}, row)

    @property
    def diverged(self) -> bool:
        return self.row["status"] == "diverged"

    def score(self, metric: Quantity) -> float:
        column = SCORES.get(metric.column, metric.column)
        return math.nan if self.diverged else self.row.get(column, math.nan)

    def but_for(self, name: str) -> tuple[tuple[str, float | str], ...]:
        return tuple(pair for pair in self.values.items() if pair[0] != name)


def _number_or_word(text: str) -> float | str:
    return float(text) if re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", text) else text


def candidates_of(experiment: Experiment) -> dict[str, list[Candidate]]:
    found: dict[str, list[Candidate]] = {}
    for row in experiment.candidates:
        found.setdefault(row["method"], []).append(Candidate.of(row))
    return found


def along(candidates: list[Candidate], name: str, through: Candidate) -> list[Candidate]:
    """Those that differ from one only in the number `name`, in its order."""
    alike = (one for one in candidates if one.but_for(name) == through.but_for(name))
    numbers = [one for one in alike if isinstance(one.values[name], float)]
    return sorted(numbers, key=lambda one: one.values[name])


def _badness(value: float, metric: Quantity) -> float:
    """Lower is better. Residuals fall by factors, so their margins are factors too."""
    if metric.scale == "residual":
        return math.log(max(value, 1e-300)) if math.isfinite(value) else math.nan
    return -value if metric.higher_is_better else value


def margin(candidates: list[Candidate], metric: Quantity) -> float:
    """How far a finer grid might move the choice's result. For each tuned number that is the change
    to the nearer neighbour, or to a better one if that is larger."""
    changes = [0.0]
    for chosen in (one for one in candidates if one.row["chosen"]):
        own = _badness(chosen.score(metric), metric)
        for name in (name for name, value in chosen.values.items() if isinstance(value, float)):
            line = along(candidates, name, chosen)
            at = [one is chosen for one in line].index(True)
            beside = [*line[max(at - 1, 0) : at], *line[at + 1 : at + 2]]
            gains = [own - _badness(one.score(metric), metric) for one in beside]
            if gains := [gain for gain in gains if math.isfinite(gain)]:
                changes += [min(map(abs, gains)), *gains]
    return max(changes)


@dataclass(frozen=True)
class Standing:
    """A method's place by one metric."""

    label: str
    mean: float
    margin: float
    """A factor for a residual, and otherwise a difference."""
    is_coarse: bool
    too_close: list[str]
    """The methods from which it differs by less than its margin or theirs."""
    places: tuple[int, int]
    """The best and the worst that it may have."""


def standings(experiment: Experiment, metric: Quantity) -> list[Standing]:
    """From the best mean to the worst. A method that was not tuned has no margin of its own."""
    ranked = (one for one in outcomes(experiment).values() if metric.ranked and not one.centralized)
    estimates = {one.label: one.sample(metric).estimate() for one in ranked}
    bad = {label: _badness(one.mean, metric) for label, one in estimates.items() if one.known}
    grids = candidates_of(experiment)
    margins = {label: margin(grids.get(label, []), metric) for label in bad}
    found = []
    for label in sorted(bad, key=bad.__getitem__):
        others = [one for one in bad if one != label]
        close = [o for o in others if abs(bad[o] - bad[label]) < max(margins[o], margins[label])]
        best = 1 + sum(bad[one] < bad[label] for one in others if one not in close)
        mean, own = estimates[label].mean, margins[label]
        shown = math.exp(own) if metric.scale == "residual" else own
        is_coarse = shown > _tolerable(metric, mean)
        found.append(Standing(label, mean, shown, is_coarse, close, (best, best + len(close))))
    return found


def _tolerable(metric: Quantity, mean: float) -> float:
    points = {"nonzeros_pct": 5, "test_accuracy_pct": 0.5}
    return 2 if metric.scale == "residual" else points.get(metric.column, abs(mean) / 100)


def too_coarse(experiment: Experiment) -> Iterator[tuple[Quantity, list[str]]]:
    """Each metric with the methods whose margin is large, and leaves their place open."""
    for metric in experiment.drawn if experiment.candidates else ():
        every = standings(experiment, metric)
        if labels := [one.label for one in every if one.is_coarse and one.too_close]:
            yield metric, labels
