"""Reading settings in the form that study.json stores them: nested dictionaries.

A parameter that is declared with `added` is left out of that form while it is at its default.
"""

from collections.abc import Mapping
from typing import Any

from dstorm.base.settings import Settings, entries_of

Varied = Mapping[str, Mapping[str, Mapping[str, Any]]]
"""By each experiment with `vary`, then by each of its combinations: the value of each key."""

SweptDefaults = Mapping[str, Mapping[str, Mapping[str, Any]]]
"""By experiment, method label and key path: the defaults that are left out but a sweep needs."""


def read_setting(settings: Mapping[str, Any] | Settings, path: str, default: Any = None) -> Any:
    """The value at a key path, or `default` if it is unset or left out.

    >>> read_setting({"graph": {"agents": 8}}, "graph.agents")
    8
    >>> read_setting({"tuning": None}, "tuning.select", "pareto")
    'pareto'
    >>> read_setting({"channels": [16, 32]}, "channels.1")
    32
    """
    value: Any = settings
    for key in path.split("."):
        value = entries_of(value).get(key)
    return default if value is None else value


def read_number(settings: Mapping[str, Any], path: str, default: Any = None) -> Any:
    """As `read_setting`, but a list of one number is that number, as it may have been written."""
    match value := read_setting(settings, path, default):
        case [int() | float() as number]:
            return number
    return value


def tuned_value(method: Mapping[str, Any], path: str) -> Any:
    """A candidate's value on the axis `path` of its grid."""
    return method[path] if path in method else read_number(method, path)


def given_cost(section: Mapping[str, Any] | None) -> tuple[str, Any] | None:
    """The one cost that a budget, a window or `record_every` is given in, and its value.

    >>> given_cost({"iterations": None, "passes": 20})
    ('passes', 20)
    """
    given = [(cost, value) for cost, value in (section or {}).items() if value is not None]
    return given[0] if given else None


def varied_values(varied: Varied) -> dict[str, Mapping[str, Any]]:
    """For each combination of any `vary`, by its name, the value of each varied key."""
    return {
        name: values for combinations in varied.values() for name, values in combinations.items()
    }


def varied_keys(combinations: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The keys of one `vary`. All its combinations have the same ones."""
    return list(next(iter(combinations.values())))
