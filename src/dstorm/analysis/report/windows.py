"""Experiments that differ only in their window, which the report shows as one."""

from dataclasses import dataclass
from typing import Any

from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.stored_settings import varied_values
from dstorm.analysis.window import describe_window

_MAY_DIFFER = ("window", "description", "report")


@dataclass(frozen=True)
class Windows:
    """One experiment, read in one or more windows."""

    name: str
    experiments: list[Experiment]
    labels: list[str]
    """What each of the windows is called."""


def _setup(experiment: Experiment) -> dict[str, Any]:
    settings = experiment.stored.settings
    shared = {key: value for key, value in settings.items() if key not in _MAY_DIFFER}
    return shared | {"digest": experiment.stored.data.digest}


def _is_another_window(experiment: Experiment, group: list[Experiment]) -> bool:
    windows = [other.setting("window") for other in group]
    return _setup(experiment) == _setup(group[0]) and experiment.setting("window") not in windows


def _named(results: Results, group: list[Experiment]) -> Windows:
    """The combinations of one `vary` are named by what they share, their windows by the rest."""
    names = [experiment.name for experiment in group]
    bases = [base for base, varied in results.varied.items() if varied.keys() >= set(names)]
    if len(group) == 1 or not bases:
        labels = [describe_window(experiment.setting("window")) for experiment in group]
        return Windows(" / ".join(names), group, labels)
    values = [varied_values(results.varied)[name] for name in names]
    differing = [key for key in values[0] if any(one[key] != values[0][key] for one in values)]
    shared = "; ".join(f"{key}={value}" for key, value in values[0].items() if key not in differing)
    labels = [", ".join(str(one[key]) for key in differing) for one in values]
    return Windows(f"{bases[0]} ({shared})" if shared else bases[0], group, labels)


def by_window(results: Results) -> list[Windows]:
    """Every experiment that was run, in the study's order, with its other windows."""
    groups: list[list[Experiment]] = []
    for experiment in results.experiments.values():
        for group in groups:
            if _is_another_window(experiment, group):
                group.append(experiment)
                break
        else:
            groups.append([experiment])
    return [_named(results, group) for group in groups]
