"""The parameter declarations, as text for `dstorm list` and as a JSON Schema for editors."""

import json
import re
import shutil
import textwrap
from collections import Counter
from collections.abc import Iterator
from typing import Any

from dstorm.base.errors import DstormError, suggest
from dstorm.base.settings import Family, Settings, summary_of
from dstorm.data.sources.synthetic import Synthetic
from dstorm.methods.step_schedules import Schedule
from dstorm.study.axes import FAMILY_BY_KEY
from dstorm.study.schema import SECTIONS, Experiment, Study
from dstorm.training.evaluation.extra_metrics import EXTRA_METRICS
from dstorm.training.setup import OPTIONAL_PARTS

_FAMILIES: dict[str, Family[Any]] = FAMILY_BY_KEY | {"metric": EXTRA_METRICS}
_PLURALS = {"loss": "losses", "penalty": "penalties", "activity": "activities"}
_HINT = "For parameters: `dstorm list NAME`, with a name such as dsgt, data or graphs."
_MAX_WIDTH = 100

Members = dict[str, type[Settings]]


def listing(name: str | None) -> str:
    """The text of `dstorm list`: one kind, section or family in full, or with None an overview."""
    groups = {_PLURALS.get(key, f"{key}s"): dict(family.kinds) for key, family in _FAMILIES.items()}
    groups["sections"] = {"study": Study, "experiment": Experiment, **SECTIONS}
    groups["sections"] |= {"synthetic": Synthetic, "schedule": Schedule}
    if name is None:
        return "\n".join(_overview(groups))
    wanted = name.casefold()
    if found := [members[wanted] for members in groups.values() if wanted in members]:
        return "\n".join(line for declared in found for line in _entry(wanted, declared))
    for title, members in groups.items():
        if title in (wanted, f"{wanted}s", _PLURALS.get(wanted)):
            return "\n".join(_group(title, members))
    names = [*groups, *(member for members in groups.values() for member in members)]
    raise DstormError(f"there is nothing called '{name}'; {suggest(name, names)}")


def _overview(groups: dict[str, Members]) -> Iterator[str]:
    """One line for each kind, with the start of its summary."""
    for title, members in groups.items():
        yield title.upper()
        name_width = max(map(len, members))
        for name, declared in members.items():
            start = f"  {name:{name_width}}  "
            yield start + _shortened(summary_of(declared), max(_width() - len(start), 20))
        yield ""
    yield _HINT


def _shortened(summary: str, width: int) -> str:
    """A summary's first line. If that is too long, its citation goes first, and then its end."""
    line = summary.partition("\n")[0]
    if line.endswith(":"):  # this last sentence leads to equations
        line = re.sub(r"(?<=\.) [^.]*:$", "", line)
    if len(line) > width:
        line = re.sub(r" \([^()]*, \d{4}\)", "", line)
    return textwrap.shorten(line, width, placeholder=" …")


def _width() -> int:
    """The terminal's width. In a pipe, there is room for any first line of a docstring."""
    return shutil.get_terminal_size(fallback=(130, 0)).columns


def _group(title: str, members: Members) -> Iterator[str]:
    """A family in full. A parameter that most of its kinds have alike is described only once."""
    counts = Counter(
        text for declared in members.values() for text in _parameters(declared).items()
    )
    shared = {
        key: text for (key, text), count in counts.items() if count > max(2, len(members) / 2)
    }
    yield f"{title.upper()}\n"
    if shared:
        yield "Shared parameters, which the kinds that have them name under `also`:"
        yield from map(_item, shared.values())
        yield ""
    for name, declared in members.items():
        yield from _entry(name, declared, shared)


def _entry(
    name: str, declared: type[Settings], shared: dict[str, str] | None = None
) -> Iterator[str]:
    """The lines for one kind or section: its summary, and then its parameters."""
    yield f"{name}: " + textwrap.indent(summary_of(declared), "    ").lstrip()
    parameters = _parameters(declared)
    also = [key for key, text in parameters.items() if shared and shared.get(key) == text]
    yield from (_item(text) for key, text in parameters.items() if key not in also)
    if also:
        yield _item(f"also: {', '.join(also)}")
    yield ""


def _item(text: str) -> str:
    width = min(_width(), _MAX_WIDTH)
    return textwrap.fill(text, width, initial_indent="  - ", subsequent_indent="      ")


def _parameters(declared: type[Settings]) -> dict[str, str]:
    schemas = declared.model_json_schema()["properties"]
    return {
        key: _parameter(key, schemas[key], field.is_required())
        for key, field in declared.model_fields.items()
        if key != "kind"
    }


def _parameter(key: str, schema: dict[str, Any], required: bool) -> str:
    """A parameter as `key = default [choice | choice]: description`."""
    text = key
    default = schema.get("default")
    if default not in (None, "") and not isinstance(default, dict):
        text += f" = {default if isinstance(default, str) else json.dumps(default)}"
    elif required:
        text += " (required)"
    choices = []
    for branch in schema.get("anyOf", [schema]):
        choices += branch.get("enum", [branch["const"]] if "const" in branch else [])
    if choices:
        text += f" [{' | '.join(map(str, choices))}]"
    return f"{text}: {' '.join(schema.get('description', '').split())}"


def json_schema() -> dict[str, Any]:
    """The JSON Schema of a study file."""
    schema = Study.model_json_schema()
    definitions = schema["$defs"]
    experiment = definitions["Experiment"]["properties"]
    for key, family in _FAMILIES.items():
        definitions[family.base.__name__] = _family(family, definitions, tunable=key == "method")
    experiment["methods"]["additionalProperties"] = {"$ref": "#/$defs/Method"}
    for key in ("compression", "activity", "attack", "aggregation"):
        definitions["Conditions"]["properties"][key]["$ref"] = f"#/$defs/{key.title()}"
        definitions[key.title()]["anyOf"].append({"enum": ["none", "None", {"kind": "none"}]})
    for key in OPTIONAL_PARTS:
        experiment[key] = _or_none(experiment[key])
    schedule = definitions["Schedule"]
    schedule["properties"] = {key: _or_grid(one) for key, one in schedule["properties"].items()}
    del schedule["required"]  # its kind, for which a method has a default
    own = {"type": "string", "pattern": ":"}  # the user's function or class
    with_settings = {"type": "object", "properties": {"kind": own}, "required": ["kind"]}
    definitions["Schedule"] = {"anyOf": [schedule, own, with_settings]}
    del definitions["Grid"]
    ends = {key: {"type": "number", "exclusiveMinimum": 0} for key in ("from", "to", "per_decade")}
    definitions["Range"] = {"type": "object", "properties": ends, "required": list(ends)}
    header = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return header | _without_titles(schema) | {"patternProperties": {"^x-": {}}}


def _family(family: Family[Any], definitions: dict[str, Any], tunable: bool) -> dict[str, Any]:
    """The schema of a bare kind, or of a kind with its parameters. It adds to `definitions`."""
    kind: dict[str, Any] = {"enum": list(family.kinds)}
    if family.extensible:
        kind = {"anyOf": [kind, {"type": "string", "pattern": ":"}]}
    cases = []
    for name, declared in family.kinds.items():
        own = declared.model_json_schema()
        definitions |= own.pop("$defs", {})
        if tunable:
            own["properties"] = {key: _or_grid(one) for key, one in own["properties"].items()}
        own["properties"]["kind"] = {"const": name}
        cases.append({"if": {"properties": {"kind": {"const": name}}}, "then": own})
    entry = {"type": "object", "required": ["kind"], "properties": {"kind": kind}, "allOf": cases}
    return {"anyOf": [entry, kind]}


def _notes_and_value(parameter: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A parameter's schema in two parts: what describes it, and what its values must be."""
    notes = {key: item for key, item in parameter.items() if key in ("description", "default")}
    return notes, {key: item for key, item in parameter.items() if key not in notes}


def _or_none(part: dict[str, Any]) -> dict[str, Any]:
    """An optional part's schema, widened to take the ways to switch it off."""
    notes, value = _notes_and_value(part)
    return notes | {"anyOf": [value, {"enum": [None, "none", "None", {"kind": "none"}]}]}


def _or_grid(parameter: dict[str, Any]) -> dict[str, Any]:
    """A parameter's schema, widened to take a grid of its values."""
    notes, value = _notes_and_value(parameter)
    grid = {
        "grid": {
            "anyOf": [{"type": "array", "items": value, "minItems": 1}, {"$ref": "#/$defs/Range"}]
        }
    }
    return notes | {"anyOf": [value, {"type": "object", "properties": grid, "required": ["grid"]}]}


def _without_titles(node: Any) -> Any:
    """Drop the titles that pydantic makes from names, which say nothing."""
    if isinstance(node, dict):
        keep = (key for key in node if key != "title" or not isinstance(node[key], str))
        return {key: _without_titles(node[key]) for key in keep}
    return list(map(_without_titles, node)) if isinstance(node, list) else node
