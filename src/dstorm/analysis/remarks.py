"""The sentences that open the report: which method leads, and the warnings."""

from collections.abc import Iterator
from typing import Any

from dstorm.analysis.candidates import standings, too_coarse
from dstorm.analysis.mean_curves import featured
from dstorm.analysis.outcomes import outcomes
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.window import describe_window
from dstorm.base.quantities import Quantity

_MAX_EXPERIMENTS = 6
_MAX_NAMES = 3


def _listed(labels: list[str]) -> str:
    """The labels as "A, B and C", or as "A, B, C and 4 others"."""
    if len(labels) > _MAX_NAMES + 1:
        labels = [*labels[:_MAX_NAMES], f"{len(labels) - _MAX_NAMES} others"]
    *others, last = labels
    return f"{', '.join(others)} and {last}" if others else last


def _leader_sentence(experiment: Experiment, metric: Quantity) -> str | None:
    """Which method is best. A lead counts only if no rounding, grid or seed could explain it."""
    ranking = standings(experiment, metric)
    if not ranking:
        return None
    leader, *others = ranking
    if not others:
        return f"{metric.title}: {leader.label} has {metric.write(leader.mean)}."
    direction = "highest" if metric.higher_is_better else "lowest"
    if leader.tied:
        labels = [label for label in experiment.runs if label in (leader.label, *leader.tied)]
        value = metric.write(leader.mean)
        return f"{metric.title}: {_listed(labels)} are {direction}, at {value}, up to rounding."
    lead = f"{metric.title}: {leader.label} is {direction}, at {metric.write(leader.mean)}"

    samples = {label: method.sample(metric) for label, method in outcomes(experiment).items()}
    gaps = {
        other.label: samples[other.label].minus(samples[leader.label]).estimate()
        for other in others
    }
    if not any(gap.has_interval for gap in gaps.values()):
        return f"{lead}; one seed cannot show whether that holds."
    within_noise = [
        f"{other.label} ({metric.write(other.mean)})"
        for other in others
        if not gaps[other.label].excludes_zero and other.label not in leader.too_close
    ]
    doubts = []
    if leader.too_close:
        doubts.append(f"from {_listed(leader.too_close)}, on these grids")
    if within_noise:
        doubts.append(f"from {_listed(within_noise)}, as the seeds scatter too much")
    if doubts:
        return f"{lead}, but cannot be told apart {', nor '.join(doubts)}."
    return f"{lead}, ahead of {others[0].label} at {metric.write(others[0].mean)}."


def findings(results: Results) -> dict[str, list[str]]:
    """Sentences under a heading for each experiment, or for the featured ones if there are many."""
    experiments = list(results.experiments.values())
    if len(experiments) > _MAX_EXPERIMENTS or results.options.ablation:
        experiments = featured(results)[:_MAX_EXPERIMENTS]
    by_heading = {}
    for experiment in experiments:
        leaders = [_leader_sentence(experiment, metric) for metric in experiment.figure_metrics]
        sentences = [sentence for sentence in leaders if sentence]
        if diverged := [label for label, method in outcomes(experiment).items() if method.diverged]:
            sentences.append(f"Runs of {_listed(diverged)} diverged.")
        window = describe_window(experiment.setting("window"))
        by_heading[f"{experiment.name}, over {window}"] = sentences
    return by_heading


def _experiment_warnings(experiment: Experiment, latest: dict[str, Any]) -> Iterator[str]:
    """`latest` holds the settings that the study file now gives it."""
    yield from experiment.stored.warnings
    coarse = [f"{metric.noun} ({_listed(labels)})" for metric, labels in too_coarse(experiment)]
    if coarse:
        yield (
            "neighbouring candidates differ so much that the grid is too coarse to"
            f" rank by {'; '.join(coarse)}. Refine it, and see tables/margins.md."
        )
    as_run = experiment.stored.settings
    keys = [key for key in as_run | latest if key not in ("report", "description")]
    if changed := [key for key in keys if latest.get(key) != as_run.get(key)]:
        yield (
            f"these curves were made before the study's {', '.join(changed)} "
            "changed; run the experiment again to bring them up to date."
        )


def warnings(results: Results) -> list[str]:
    """What the runs warned of, coarse grids, and curves that no longer match the study file.

    What holds for all combinations of a `vary` is said once, under the name that was varied.
    """
    texts = {
        name: list(_experiment_warnings(experiment, results.settings[name]))
        for name, experiment in results.experiments.items()
    }

    def subject(name: str, text: str) -> str:
        for base, combinations in results.varied.items():
            if name in combinations and all(text in texts.get(other, ()) for other in combinations):
                return base
        return name

    lines = [f"{subject(name, text)}: {text}" for name in texts for text in texts[name]]
    return list(dict.fromkeys(lines))
