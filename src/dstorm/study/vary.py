"""`vary`: one experiment for each combination of some settings."""

import itertools
import math
from typing import Any

from dstorm.base.errors import DstormError, Faults, suggest

MAX_COMBINATIONS = 1000
Varied = dict[str, dict[str, dict[str, Any]]]
"""By the experiment that was varied and then by each that came of it, the number or name that
stands for each key's value."""


def expanded(document: dict[str, Any], faults: Faults) -> tuple[dict[str, Any], Varied]:
    """The study with its combinations written out."""
    given, experiments, varied = document.get("experiments"), dict[str, Any](), Varied()
    if not isinstance(given, dict):
        return document, varied
    for name, entry in given.items():
        if not (isinstance(entry, dict) and "vary" in entry):
            experiments[name] = entry
            continue
        base, path = {k: v for k, v in entry.items() if k != "vary"}, f"experiments.{name}.vary"
        made = entry["vary"] and faults.attempt(path, _combinations, base, entry["vary"])
        for shown, variant in made or [({}, base)]:
            words = "; ".join(f"{key}={_text(value)}" for key, value in shown.items())
            title = f"{name} ({words})" if shown else name
            if shown:
                varied.setdefault(name, {})[title] = shown
                if title in given:
                    faults.add(path, f"makes '{title}', which the study has already")
            experiments[title] = variant
    return document | {"experiments": experiments}, varied


def members(names: Any, varied: Varied) -> Any:
    """A list of experiments, in which a varied one stands for all its combinations."""
    names = [names] if isinstance(names, str) and names in varied else names
    if not isinstance(names, list | tuple):
        return names
    return [one for name in names for one in varied.get(str(name), [name])]


def _combinations(base: dict[str, Any], vary: Any) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    if not isinstance(vary, dict) or not all(
        isinstance(values, list | dict) and values for values in vary.values()
    ):
        raise DstormError("should give each key its values, as in {graph.agents: [4, 8, 16]}")
    axes = {key: _by_name(key, values) for key, values in vary.items()}
    if (count := math.prod(map(len, axes.values()))) > MAX_COMBINATIONS:
        raise DstormError(f"has {count:,} combinations, and the limit is {MAX_COMBINATIONS:,}")
    found = []
    for names in itertools.product(*axes.values()):
        shown, variant = dict(zip(axes, names, strict=True)), base
        changes = _changes({key: axes[key][name] for key, name in shown.items()})
        for key in sorted(changes, key=len):  # `graph` before `graph.agents`
            for path in _paths(key, variant):
                variant = _with(variant, path, changes[key], key)
        found.append((shown, variant))
    return found


def _changes(values: dict[str, Any]) -> dict[str, Any]:
    """The value of `case` holds settings that change together."""
    together = values.pop("case", None) or {}
    if not isinstance(together, dict):
        raise DstormError("each case should hold settings, as in {small: {graph.agents: 4}}")
    if twice := values.keys() & together.keys():
        raise DstormError(f"{min(twice)} is varied both in a case and on its own")
    return values | together


def _by_name(key: str, values: list[Any] | dict[str, Any]) -> dict[Any, Any]:
    if isinstance(values, dict):
        if "grid" in values or "kind" in values:
            raise DstormError(f"{key} should be a list of values, but is one value")
        return values
    named = {one if type(one) in (int, float) else _text(one): one for one in values}
    if len({*map(_text, named)}) < len(values):
        raise DstormError(f"{key} lists a value twice")
    return named


def _text(value: Any) -> str:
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
    """`method.batch` is every method's batch, and `methods.LABEL.batch` that of one."""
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


def _with(section: Any, path: list[str], value: Any, key: str) -> Any:
    """A copy, since YAML's aliases share their mappings. None leaves the key unset."""
    section = {"kind": section} if isinstance(section, str) else section or {}
    if not isinstance(section, dict):
        raise DstormError(f"{key} leads into {section!r:.40}, which has no keys")
    new = _with(section.get(path[0]), path[1:], value, key) if path[1:] else value
    changed = section | {path[0]: new}
    return {name: one for name, one in changed.items() if name != path[0] or one is not None}
