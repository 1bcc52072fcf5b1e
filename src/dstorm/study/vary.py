"""`vary`: one experiment for each combination of some settings."""

import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

from dstorm.base.errors import DstormError, Faults, suggest
from dstorm.study.axes import UNSET, is_range, log_range, takes_whole_numbers, with_value
from dstorm.study.schema import Experiment

MAX_COMBINATIONS = 1000
Varied = dict[str, dict[str, dict[str, Any]]]
"""For each experiment with `vary`, its combinations by name, each with the label of every varied
key's value: {"e": {"e (graph.agents=4)": {"graph.agents": 4}}}."""


class _Combination(NamedTuple):
    labels: dict[str, Any]
    """For each varied key, the number or name that stands for its value."""
    experiment: dict[str, Any]


def expanded(
    document: dict[str, Any], folder: Path, faults: Faults
) -> tuple[dict[str, Any], Varied]:
    """The study with an experiment for each combination, and what was varied in each."""
    given = document.get("experiments")
    experiments: dict[str, Any] = {}
    varied: Varied = {}
    if not isinstance(given, dict):
        return document, varied
    for name, entry in given.items():
        if not (isinstance(entry, dict) and "vary" in entry):
            experiments[name] = entry
            continue
        base = {key: value for key, value in entry.items() if key != "vary"}
        path = f"experiments.{name}.vary"
        combinations = None
        if entry["vary"]:
            combinations = faults.attempt(path, _combinations, base, entry["vary"], folder)
        if not combinations:
            experiments[name] = base
            continue
        for labels, experiment in combinations:
            words = "; ".join(f"{key}={_text(label)}" for key, label in labels.items())
            title = f"{name} ({words})"
            if title in given:
                faults.add(path, f"makes '{title}', which the study has already")
            varied.setdefault(name, {})[title] = labels
            experiments[title] = experiment
    return document | {"experiments": experiments}, varied


def members(names: Any, varied: Varied) -> Any:
    """A list of experiments' names, with each varied one replaced by all its combinations."""
    if isinstance(names, str) and names in varied:
        names = [names]
    if not isinstance(names, list | tuple):
        return names
    return [one for name in names for one in varied.get(str(name), [name])]


def _combinations(base: dict[str, Any], vary: Any, folder: Path) -> list[_Combination]:
    if not isinstance(vary, dict) or not all(
        isinstance(values, list | dict) and values for values in vary.values()
    ):
        raise DstormError("should give each key its values, as in {graph.agents: [4, 8, 16]}")
    axes = {}
    for key, values in vary.items():
        listed = _range(key, values, base, folder) if is_range(values) else values
        axes[key] = _by_label(key, listed)
    count = math.prod(map(len, axes.values()))
    if count > MAX_COMBINATIONS:
        raise DstormError(f"has {count:,} combinations, and the limit is {MAX_COMBINATIONS:,}")
    found = []
    for chosen in itertools.product(*axes.values()):
        labels = dict(zip(axes, chosen, strict=True))
        changes = _changes({key: axes[key][label] for key, label in labels.items()})
        experiment = base
        for key in sorted(changes, key=_depth):
            experiment = _with_change(experiment, key, changes[key])
        found.append(_Combination(labels, experiment))
    return found


def _range(key: str, given: dict[str, Any], base: dict[str, Any], folder: Path) -> list[float]:
    """The values of a range, which are those that it has in a grid."""
    whole = False
    for path in _paths(key, base):
        match path:
            case ["methods", label, *rest] if isinstance(base.get("methods"), dict):
                entry = {"method": base["methods"][label]}
                whole |= takes_whole_numbers([], entry, ["method", *rest], folder)
            case _:
                whole |= takes_whole_numbers([Experiment], base, path, folder)
    try:
        return log_range(given, whole)
    except DstormError as error:
        raise DstormError(f"{key}: {error}") from None


def _depth(key: str) -> tuple[int, int]:
    """Sorts `graph` before `graph.agents`, and `method.batch` before `methods.A.batch`."""
    return key.count(".") + key.startswith("method."), len(key)


def _with_change(experiment: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    """A copy of the experiment with this value of `key`. None leaves the key unset."""
    for path in _paths(key, experiment):
        try:
            experiment = with_value(experiment, path, UNSET if value is None else value)
        except DstormError as error:
            raise DstormError(f"{key} {error}") from None
    return experiment


def _changes(values: dict[str, Any]) -> dict[str, Any]:
    """The new value of each key path. The key `case` holds several that change together."""
    together = values.pop("case", None) or {}
    if not isinstance(together, dict):
        raise DstormError("each case should hold settings, as in {small: {graph.agents: 4}}")
    if twice := values.keys() & together.keys():
        raise DstormError(f"{min(twice)} is varied both in a case and on its own")
    return values | together


def _by_label(key: str, values: list[Any] | dict[str, Any]) -> dict[Any, Any]:
    """One key's values by their labels: the user's names, the numbers themselves, or `_text`."""
    if isinstance(values, dict):
        if "grid" in values or "kind" in values:
            raise DstormError(f"{key} should be a list of values or a range, but is one value")
        return values
    named = {one if type(one) in (int, float) else _text(one): one for one in values}
    if len({*map(_text, named)}) < len(values):
        raise DstormError(f"{key} lists a value twice")
    return named


def _text(value: Any) -> str:
    """A value as it appears in the name of an experiment."""
    if isinstance(value, dict):
        parts = (
            _text(one) if key == "kind" else f"{key} {_text(one)}" for key, one in value.items()
        )
        return " ".join(parts) or "none"
    if isinstance(value, list):
        return f"[{' '.join(map(_text, value))}]"
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _paths(key: str, experiment: dict[str, Any]) -> list[list[str]]:
    """The places that a key sets. `method.batch` is in every method, `methods.A.batch` in one."""
    head, _, rest = key.partition(".")
    methods = experiment.get("methods")
    if head not in ("method", "methods") or not rest or not isinstance(methods, dict):
        return [key.split(".")]
    if head == "method":
        return [["methods", label, *rest.split(".")] for label in methods]
    labels = [label for label in methods if f"{rest}.".startswith(f"{label}.")]  # may hold dots
    if not labels:
        raise DstormError(f"{key} names no method; {suggest(rest.partition('.')[0], methods)}")
    label = max(labels, key=len)
    return [["methods", label, *rest[len(label) :].split(".")[1:]]]
