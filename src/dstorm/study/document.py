"""Reading a study file's YAML: strictly, within limits, and with numbers as people write them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from dstorm.base.errors import DstormError, Faults
from dstorm.base.io.text import read_text

MAX_BYTES = 2**20
MAX_DEPTH = 32
MAX_VALUES = 200_000
"""With every alias written out."""

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9_]{0,30})")
_FLOAT = re.compile(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
# Under these keys 1.10 is a name, not the number 1.1.
_TEXT_KEYS = ("name", "description", "column", "baseline", "base")


def read_document(path: Path, faults: Faults) -> dict[str, Any]:
    """The file as plain data. Repeated keys go to `faults`; what cannot be read is raised."""
    text = read_text(path, limit=MAX_BYTES)
    # Text pasted from a page or a mail often has no-break spaces for its indentation.
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    try:
        _check_size(text, path)
        root = yaml.compose(text, _LOADER)
    except yaml.YAMLError as error:
        raise DstormError(_explain(error, text, path)) from None
    if not isinstance(root, yaml.MappingNode):
        raise DstormError(f"{path} should hold keys such as `name:` and `experiments:`")
    return _value(root, (), faults)


class _Extent(NamedTuple):
    """How much a YAML node holds, with its aliases written out."""

    values: int
    depth: int


@dataclass
class _OpenCollection:
    """A list or mapping whose end has not been read yet."""

    anchor: str | None
    values_before: int
    depth: int = 0
    """Of its deepest entry so far."""


def _check_size(text: str, path: Path) -> None:
    """Refuse a document that is too large or deep, without following any alias."""
    anchors: dict[str | None, _Extent] = {}
    stack: list[_OpenCollection] = []
    values = 0
    for event in yaml.parse(text, _LOADER):
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            stack.append(_OpenCollection(event.anchor, values))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = stack.pop()
            depth = closed.depth + 1
            anchors[closed.anchor] = _Extent(values - closed.values_before, depth)
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor] = _Extent(1, 0)
            values += 1
        elif isinstance(event, yaml.AliasEvent):
            if any(collection.anchor == event.anchor for collection in stack):
                raise DstormError(f"{path}: the alias *{event.anchor} lies inside its own anchor")
            extent = anchors.get(event.anchor, _Extent(1, 0))
            values += extent.values
            depth = extent.depth
        if stack:
            stack[-1].depth = max(stack[-1].depth, depth)
        if len(stack) + depth > MAX_DEPTH:
            raise DstormError(f"{path} is nested more than {MAX_DEPTH} levels deep, the limit")
        if values > MAX_VALUES:
            raise DstormError(
                f"{path} has more than {MAX_VALUES:,} values, the limit (aliases count in full)"
            )


def _explain(error: yaml.YAMLError, text: str, path: Path) -> str:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return f"{path} is not valid YAML: {str(error).splitlines()[0]}"
    number = error.problem_mark.line
    line = [*text.split("\n"), ""][number]
    hint = "; indent with spaces, not tabs" if re.match(r" *\t", line) else ""
    return f"{path}, line {number + 1}, is not valid YAML: {error.problem}{hint}\n  {line:.100}"


def _value(node: yaml.Node, keys: tuple[str, ...], faults: Faults) -> Any:
    """A node as plain data. `keys` is the path that leads to it."""
    if isinstance(node, yaml.SequenceNode):
        return [_value(item, (*keys, str(i)), faults) for i, item in enumerate(node.value)]
    if isinstance(node, yaml.MappingNode):
        return _mapping(node, keys, faults)
    text = node.value
    if getattr(node, "style", None):  # in quotes, or a block of text
        return text
    is_name = keys[-1] in _TEXT_KEYS or ("target" in keys[-2:] and "data" in keys)
    word = _WORDS.get(text.lower(), text)
    if is_name and word is not None:
        return text
    if _INTEGER.fullmatch(text):
        return int(text.replace("_", ""))
    return float(text) if _FLOAT.fullmatch(text) else word


def _mapping(node: yaml.MappingNode, keys: tuple[str, ...], faults: Faults) -> dict[str, Any]:
    """A mapping as a dict. Keys stay text as typed, so a method may be called `1` or `no`."""
    inherited: dict[str, Any] = {}
    own: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for key_node, value_node in node.value:
        line = key_node.start_mark.line + 1
        if not isinstance(key_node, yaml.ScalarNode):
            faults.add(".".join(keys), f"the key on line {line} is not text: put it in quotes")
            continue
        key = key_node.value.strip()
        value = _value(value_node, (*keys, key), faults)
        if key in lines:
            faults.add(".".join((*keys, key)), f"is repeated, on lines {lines[key]} and {line}")
        lines[key] = line
        if key != "<<":
            own[key] = value
            continue
        for source in value if isinstance(value, list) else [value]:
            if isinstance(source, dict):
                inherited |= {name: source[name] for name in source if name not in inherited}
            else:
                faults.add(".".join(keys), f"`<<` on line {line} needs an alias of a mapping")
    return inherited | own


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, key by key at every level."""
    result = dict(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both else value
    return result
