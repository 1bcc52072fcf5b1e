"""What a reader should know first, in sentences that follow from the results."""

from collections.abc import Iterator
from typing import Any

from dstorm.analysis.candidates import standings, too_coarse
from dstorm.analysis.mean_curves import featured
from dstorm.analysis.outcomes import describe_window, outcomes
from dstorm.analysis.results import Experiment, Results
from dstorm.base.quantities import Quantity

MOST_EXPERIMENTS, MOST_NAMES = 6, 3


def _named(labels: list[str]) -> str:
    if len(labels) > MOST_NAMES + 1:
        labels = [*labels[:MOST_NAMES], f"{len(labels) - MOST_NAMES} others"]
    return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))


def _leader(experiment: Experiment, metric: Quantity) -> str | None:
    """A lead counts only if neither the grids nor the seeds could account for it."""
    if not (ranked := standings(experiment, metric)):
        return None
    (first, *others), methods = ranked, outcomes(experiment)
    lead = f"{metric.title}: {first.label} "
    if not others:
        return f"{lead}has {metric.write(first.mean)}."
    own = methods[first.label].sample(metric)
    gaps = {one.label: methods[one.label].sample(metric).minus(own).estimate() for one in others}
    lead += (
        f"is {'highest' if metric.higher_is_better else 'lowest'}, at {metric.write(first.mean)}"
    )
    if not any(gap.has_interval for gap in gaps.values()):
        return f"{lead}; one seed cannot show whether that holds."
    scattered = [
        f"{one.label} ({metric.write(one.mean)})"
        for one in others
        if not gaps[one.label].excludes_zero and one.label not in first.too_close
    ]
    doubts = {"on these grids": first.too_close, "as the seeds scatter too much": scattered}
    if said := [f"from {_named(labels)}, {why}" for why, labels in doubts.items() if labels]:
        return f"{lead}, but cannot be told apart {', nor '.join(said)}."
    return f"{lead}, ahead of {others[0].label} at {metric.write(others[0].mean)}."


def sentences(results: Results) -> dict[str, list[str]]:
    """By a heading for each experiment, or for the main ones if there are many."""
    found, every = {}, list(results.experiments.values())
    few = len(every) <= MOST_EXPERIMENTS and not results.options.ablation
    for experiment in every if few else featured(results)[:MOST_EXPERIMENTS]:
        lines = [line for metric in experiment.drawn if (line := _leader(experiment, metric))]
        if failed := [one.label for one in outcomes(experiment).values() if one.diverged]:
            lines.append(f"Runs of {_named(failed)} diverged.")
        found[f"{experiment.name}, over {describe_window(experiment)}"] = lines
    return found


def _warnings(experiment: Experiment, now: dict[str, Any]) -> Iterator[str]:
    yield from experiment.record.warnings
    if coarse := [f"{one.noun} ({_named(labels)})" for one, labels in too_coarse(experiment)]:
        yield (
            "neighbouring candidates differ so much that the grid is too coarse to"
            f" rank by {'; '.join(coarse)}. Refine it, and see tables/margins.md."
        )
    then = experiment.record.settings
    keys = [key for key in then | now if key not in ("report", "description")]
    if changed := [key for key in keys if now.get(key) != then.get(key)]:
        yield (
            f"these curves were made before the study's {', '.join(changed)} "
            "changed; run the experiment again to bring them up to date."
        )


def warnings(results: Results) -> list[str]:
    """What the runs warned of, coarse grids, and curves that no longer match the study file.
    What holds for all combinations of a `vary` is said once."""
    own = {
        name: list(_warnings(experiment, results.settings[name]))
        for name, experiment in results.experiments.items()
    }
    for_all = {
        (name, text): base
        for base, family in results.varied.items()
        for name in family
        for text in own.get(name, ())
        if all(text in own.get(other, ()) for other in family)
    }
    said = (f"{for_all.get((name, text), name)}: {text}" for name in own for text in own[name])
    return list(dict.fromkeys(said))
