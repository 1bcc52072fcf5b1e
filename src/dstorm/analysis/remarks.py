"""What the report says in words: at most three sentences on an experiment, and the warnings."""

from collections.abc import Iterator
from typing import Any

from dstorm.analysis.candidates import too_coarse
from dstorm.analysis.leaders import Lead, lead, wild_runs
from dstorm.analysis.outcomes import outcomes
from dstorm.analysis.report.windows import by_window
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.tables.comparisons import published_table
from dstorm.base.quantities import Quantity

_MAX_SENTENCES = 3
_MAX_NAMES = 3
_WHY_TIED = {
    "rounding": "rounding",
    "grid": "the gaps in the tuning grids",
    "seeds": "the spread over seeds",
}


def _listed(labels: list[str]) -> str:
    """The labels as "A, B and C", or as "A, B, C and 4 others"."""
    if len(labels) > _MAX_NAMES + 1:
        labels = [*labels[:_MAX_NAMES], f"{len(labels) - _MAX_NAMES} others"]
    *others, last = labels
    return f"{', '.join(others)} and {last}" if others else last


def _ties(first: Lead) -> str:
    """Who is tied with the leader, and why."""
    reasons = " or ".join(text for tie, text in _WHY_TIED.items() if tie in first.tied.values())
    is_everyone = len(first.tied) > 1 and not first.behind
    rivals = "all the others" if is_everyone else _listed(list(first.tied))
    return f"tied with {rivals}, within {reasons}"


def lead_sentence(first: Lead, metric: Quantity) -> str:
    """Who leads, with the methods that are tied with it or else the one that comes next."""
    direction = "highest" if metric.higher_is_better else "lowest"
    value = metric.write(first.means[first.leader])
    opening = f"{metric.title}: {first.leader} is {direction}, at {value}"
    if first.tied:
        return f"{opening}, but {_ties(first)}."
    if not first.behind:
        return f"{metric.title}: {first.leader} has {value}."
    if not first.is_tested:
        return f"{opening}; one seed cannot show whether that holds."
    second = first.behind[0]
    comparison = first.against[second]
    seeds = f"{comparison.won} of {comparison.change.n} seeds"
    return f"{opening}, ahead of {second} ({metric.write(first.means[second])}) on {seeds}."


def _lead_sentences(experiment: Experiment) -> list[str]:
    """The first metric's sentence, then those of the metrics with the fewest ties.

    Metrics that have the same leader and the same ties share a sentence.
    """
    groups: dict[object, dict[Quantity, Lead]] = {}
    for metric in experiment.figure_metrics:
        if first := lead(experiment, metric):
            key = (first.leader, frozenset(first.tied.items())) if first.tied else metric
            groups.setdefault(key, {})[metric] = first
    sentences: list[tuple[int, str]] = []
    for group in groups.values():
        (metric, first), *others = group.items()
        sentence = lead_sentence(first, metric)
        if others:
            metrics = _listed([metric.title, *(other.noun for other, _ in others)])
            sentence = f"{metrics}: {first.leader} has the best means, but is {_ties(first)}."
        sentences.append((len(first.tied) if sentences else -1, sentence))
    return [sentence for _, sentence in sorted(sentences, key=lambda pair: pair[0])]


def _published_sentences(results: Results, experiment: Experiment) -> list[str]:
    table = experiment.options.published and published_table(results)
    if not table:
        return []
    records = [record for record in table.records if record["experiment"] == experiment.name]
    reproduced = sum(record["verdict"] == "reproduced" for record in records)
    missed = [
        f"{experiment.metric(record['metric']).noun} of {record['method']}"
        for record in records
        if record["verdict"] == "missed"
    ]
    count = f"{reproduced} of {len(records)} published values are reproduced"
    return [f"{count}; missed: {_listed(missed)}." if missed else f"{count}."]


def _failure_sentences(experiment: Experiment) -> list[str]:
    clauses = []
    if diverged := [label for label, method in outcomes(experiment).items() if method.diverged]:
        clauses.append(f"runs of {_listed(diverged)} diverged")
    if wild := list(wild_runs(experiment)):
        clauses.append(f"a wild seed distorts the means of {_listed(wild)}")
    text = "; ".join(clauses)
    return [f"{text[0].upper()}{text[1:]}."] if text else []


def findings(results: Results, experiment: Experiment) -> list[str]:
    """At most three sentences: on published values, on the leaders, and on runs that went wrong."""
    published = _published_sentences(results, experiment)
    failures = _failure_sentences(experiment)
    room = _MAX_SENTENCES - len(published) - len(failures)
    return published + _lead_sentences(experiment)[:room] + failures


def _experiment_warnings(experiment: Experiment, latest: dict[str, Any]) -> Iterator[str]:
    """`latest` holds the settings that the study file now gives it."""
    yield from experiment.stored.warnings
    if coarse := dict(too_coarse(experiment)):
        labels = dict.fromkeys(label for labels in coarse.values() for label in labels)
        metrics = _listed([metric.noun for metric in coarse])
        yield f"{_listed(list(labels))}: the grid is too coarse to rank by {metrics}: refine it"
    as_run = experiment.stored.settings
    keys = [key for key in as_run | latest if key not in ("report", "description")]
    if changed := [key for key in keys if latest.get(key) != as_run.get(key)]:
        yield f"this ran before the study's {', '.join(changed)} changed: run it again"


def warnings_by_experiment(results: Results) -> dict[str, list[str]]:
    """What the runs warned of, coarse grids, and curves that no longer match the study file."""
    return {
        name: list(_experiment_warnings(experiment, results.settings[name]))
        for name, experiment in results.experiments.items()
    }


def warnings(results: Results) -> list[str]:
    """The warnings of all experiments, each after the name of what it is about.

    What holds for all combinations of a `vary`, or in all windows of an experiment, is said once.
    """
    texts = warnings_by_experiment(results)
    groups = [(base, list(combinations)) for base, combinations in results.varied.items()]
    groups += [(one.name, [each.name for each in one.experiments]) for one in by_window(results)]

    def subject(name: str, text: str) -> str:
        for title, members in groups:
            if name in members and all(text in texts.get(other, ()) for other in members):
                return title
        return name

    lines = [f"{subject(name, text)}: {text}" for name in texts for text in texts[name]]
    return list(dict.fromkeys(lines))
