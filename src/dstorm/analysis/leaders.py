"""Which method leads on a metric, and which are tied with it. Marks and sentences follow this."""

from dataclasses import dataclass
from typing import Literal

from dstorm.analysis.candidates import Standing, standings
from dstorm.analysis.outcomes import outcomes
from dstorm.analysis.paired import Comparison, compare, wild_seeds
from dstorm.analysis.results import Experiment
from dstorm.base.quantities import Quantity

Tie = Literal["rounding", "grid", "seeds"]
"""What could account for a lead: rounding, the gaps in a tuning grid, or the seeds' spread."""


@dataclass(frozen=True)
class Lead:
    """The method with the best mean of one metric, and how it stands against each other one."""

    leader: str
    means: dict[str, float]
    """Of every ranked method, from the best to the worst."""
    tied: dict[str, Tie]
    """The methods that the leader is not shown to beat, each with the reason."""
    against: dict[str, Comparison]
    """The leader against each other method, seed by seed."""

    @property
    def best(self) -> list[str]:
        """The leader and those tied with it."""
        return [self.leader, *self.tied]

    @property
    def behind(self) -> list[str]:
        """The methods that the leader beats, the nearest first."""
        return [label for label in self.against if label not in self.tied]

    @property
    def is_tested(self) -> bool:
        """False if the leader shares fewer than two seeds with a method that it beats."""
        return all(self.against[label].change.has_interval for label in self.behind)


def lead(experiment: Experiment, metric: Quantity, without: str | None = None) -> Lead | None:
    """The lead among the decentralised methods, less `without`. None if none has a ranked mean."""
    ranking = [one for one in standings(experiment, metric) if one.label != without]
    if not ranking:
        return None
    first, *others = ranking
    methods = outcomes(experiment)
    sample = methods[first.label].sample(metric)
    rounding = experiment.rounding(metric)
    against = {
        other.label: compare(sample, methods[other.label].sample(metric), metric, rounding)
        for other in others
    }
    ties = {other.label: _tie(first, other, against[other.label], metric) for other in others}
    return Lead(
        leader=first.label,
        means={one.label: one.mean for one in ranking},
        tied={label: tie for label, tie in ties.items() if tie},
        against=against,
    )


def _tie(first: Standing, other: Standing, comparison: Comparison, metric: Quantity) -> Tie | None:
    if other.label in first.tied or metric.write(first.mean) == metric.write(other.mean):
        return "rounding"
    if other.label in first.too_close:
        return "grid"
    if comparison.change.has_interval and not comparison.is_better:
        return "seeds"
    return None


def wild_runs(experiment: Experiment) -> dict[str, dict[int, list[Quantity]]]:
    """For each method that has any, its wild seeds, each with the metrics in which it is wild."""
    found: dict[str, dict[int, list[Quantity]]] = {}
    methods = outcomes(experiment)
    for metric in experiment.summary_metrics:
        rounding = experiment.rounding(metric)
        for label, method in methods.items():
            for seed in wild_seeds(method.sample(metric), metric, rounding):
                found.setdefault(label, {}).setdefault(seed, []).append(metric)
    return found


def wild_notes(experiment: Experiment) -> list[str]:
    """A sentence for each wild seed, with its value in one metric: a residual, if there is one."""
    methods = outcomes(experiment)
    notes = []
    for label, seeds in wild_runs(experiment).items():
        for seed, metrics in sorted(seeds.items()):
            metric = min(metrics, key=lambda metric: metric.scale != "residual")
            values = methods[label].sample(metric).by_seed
            others = [values[other] for other in values if metric not in seeds.get(other, ())]
            ends = dict.fromkeys(map(metric.write, (min(others), max(others))))
            notes.append(
                f"{label}: seed {seed} is wild, with {metric.noun} {metric.write(values[seed])} "
                f"where the others have {' to '.join(ends)}; kept in the mean."
            )
    return notes
