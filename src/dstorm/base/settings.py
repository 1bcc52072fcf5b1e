"""Declaring parameters once: validation, `dstorm list` and the JSON Schema all read these classes.

A parameter is an annotated attribute with a default and a docstring below it.
"""

import ast
import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Generic, Literal, Self, TypeVar, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from dstorm.base import plugins
from dstorm.base.errors import DstormError, SettingsError, suggest

_SECTION = re.compile(r"^(?:Args|Attributes|Returns|Example):$", re.MULTILINE)


def _spelling(word: str) -> str:
    """One form for all the ways to write a word: Top_K, top k and top-k."""
    return word.strip().casefold().replace("_", "-").replace(" ", "-")


def is_none(given: Any) -> bool:
    """Whether this switches a part off: None, "none" in any letter case, or {kind: none}."""
    if isinstance(given, Mapping) and given.keys() == {"kind"}:
        given = given["kind"]
    return given is None or (isinstance(given, str) and _spelling(given) == "none")


def leaves_of(annotation: Any) -> Iterator[Any]:
    """Every type and literal value that an annotation mentions."""
    yield annotation
    for argument in get_args(annotation):
        yield from [argument] if get_origin(annotation) is Literal else leaves_of(argument)


@cache
def _docstrings(module: str) -> dict[tuple[str, str], str]:
    """The docstring below each attribute in a module, by class and attribute name.

    pydantic can read these too, but would do so at every import.
    """
    found = {}
    for definition in ast.parse(inspect.getsource(sys.modules[module])).body:
        if isinstance(definition, ast.ClassDef):
            for pair in pairwise(definition.body):
                match pair:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        found[definition.name, name] = inspect.cleandoc(text)
    return found


def summary_of(declared: type) -> str:
    """A class's docstring up to its first section, such as `Args:` or `Example:`."""
    text = inspect.cleandoc(declared.__doc__ or "")
    return _SECTION.split(text, maxsplit=1)[0].strip()


def _add_descriptions(schema: dict[str, Any], declared: type) -> None:
    """Put the docstrings of a class and of its parameters into its JSON Schema."""
    if "description" in schema:
        schema["description"] = summary_of(declared)
    for base in reversed(declared.__mro__):
        if not issubclass(base, Settings):
            continue
        for name, parameter in schema["properties"].items():
            if text := _docstrings(base.__module__).get((base.__name__, name)):
                parameter["description"] = text


class Settings(BaseModel):
    """Immutable, validated settings. Words from a fixed list may come in any letter case."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        json_schema_extra=_add_descriptions,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @field_validator("*", mode="before")
    @classmethod
    def _as_declared(cls, value: Any, info: ValidationInfo) -> Any:
        """Give a word its declared spelling. Refuse true or false where a number is meant."""
        if not isinstance(value, str | bool):
            return value
        leaves = list(leaves_of(cls.model_fields[str(info.field_name)].annotation))
        choices = [leaf for leaf in leaves if isinstance(leaf, str)]
        if isinstance(value, bool):
            if any(leaf is bool or leaf is Any for leaf in leaves):
                return value
            only_choices = choices and str not in leaves
            hint = suggest("", choices) if only_choices else "put it in quotes if it is text"
            raise ValueError(f"cannot be {str(value).lower()}; {hint}")
        words = {_spelling(choice): choice for choice in choices}
        return words.get(_spelling(value), value)

    @classmethod
    def parse(cls, given: Any, folder: Path = Path()) -> Self:
        """Validate `given`, or raise a SettingsError that lists every fault.

        `folder` holds the user's files, for parameters that are components themselves.
        """
        try:
            return cls.model_validate(given, context=folder)
        except ValidationError as error:
            raise SettingsError(_faults(cls, error)) from None

    def identity(self) -> dict[str, Any]:
        """The settings that differ from their defaults, so that new parameters change no digest."""
        return self.model_dump(mode="json", exclude_defaults=True)

    def idle_keys(self) -> Iterator[tuple[str, str]]:
        """Yield (key, circumstance) for each key that the others leave without any effect."""
        yield from ()


def entries_of(section: Any) -> dict[str, Any]:
    """What settings, a mapping or a list hold, by their keys in a key path. A value holds none."""
    if isinstance(section, list | tuple):
        return {str(index): entry for index, entry in enumerate(section)}
    return dict(section) if isinstance(section, Mapping | Settings) else {}


def idle_settings(section: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """(key path, warning) for each key in or below `section` that is set, but has no effect.

    That is no error: the run is right, and a grid or `vary` may need the key for other values.
    """
    prefix = f"{path}." if path else ""
    if isinstance(section, Settings):
        fields = type(section).model_fields
        for key, circumstance in section.idle_keys():
            if getattr(section, key) != fields[key].default:
                yield prefix + key, f"has no effect {circumstance}"
    for key, entry in entries_of(section).items():
        yield from idle_settings(entry, f"{prefix}{key}")


def _faults(root: type[Settings], error: ValidationError) -> Iterator[tuple[str, str]]:
    """One plain message for each key that pydantic refused. Alternatives are joined by 'or'."""
    expected: dict[str, list[str]] = {}
    given: dict[str, str] = {}
    for fault in error.errors():
        kind = fault["type"]
        location = fault["loc"]
        keys, owner = _key_path(root, location)
        path = ".".join(keys)
        if kind in ("extra_forbidden", "invalid_key"):
            path = ".".join([*keys[: len(location) - 1], str(location[-1])])
            yield path, f"unknown key; {suggest(location[-1], owner.model_fields)}"
        elif kind == "missing":
            yield path, "is required"
        elif kind == "value_error" and isinstance(fault["ctx"]["error"].__cause__, SettingsError):
            yield from fault["ctx"]["error"].__cause__.under(path).faults
        elif kind == "value_error":
            yield path, str(fault["ctx"]["error"])
        else:
            message = "a mapping of keys to values" if kind == "model_type" else fault["msg"]
            # pydantic goes on with ", unable to parse …".
            option = message.removeprefix("Input should be ").split(", un")[0]
            expected.setdefault(path, []).append(option)
            given[path] = "empty" if fault["input"] is None else f"{fault['input']!r:.60}"
            if isinstance(fault["input"], dict) and "grid" in fault["input"]:
                given[path] += "; a study tunes only a method's parameters, and `vary` takes any"
    for path, options in expected.items():
        wanted = " or ".join(dict.fromkeys(options))
        lead = "" if wanted[0].isupper() else "should be "
        yield path, f"{lead}{wanted}, but is {given[path]}"


def _key_path(
    owner: type[Settings], location: tuple[int | str, ...]
) -> tuple[list[str], type[Settings]]:
    """The keys that the user wrote, and the class that the last of them belongs to.

    pydantic's `location` names the branches of unions too, which are left out.
    """
    keys: list[str] = []
    leaves: list[Any] = [owner]
    for part in location:
        nested = [leaf for leaf in leaves if isinstance(leaf, type) and issubclass(leaf, Settings)]
        mappings = [leaf for leaf in leaves if get_origin(leaf) is dict]
        if isinstance(part, int):
            keys.append(str(part))
        elif mappings and "[" not in part:
            keys.append(part)
            _, value_type = get_args(mappings[0])
            leaves = list(leaves_of(value_type))
        elif nested:
            owner = next((one for one in nested if part in one.model_fields), nested[0])
            if part in owner.model_fields:
                keys.append(part)
                leaves = list(leaves_of(owner.model_fields[part].annotation))
    return keys, owner


def added(default: Any, **limits: Any) -> Any:
    """Declare a parameter that was added after the first release.

    At its default it is left out of stored settings, which so stay equal to those of earlier
    releases. `limits` go to pydantic's `Field`.
    """
    return Field(default, exclude_if=lambda value: value == default, **limits)


class Component(Settings):
    """One choice from a family: a method, a model, a graph, and so on."""

    kind: str = ""
    """Its name in a study file."""


C = TypeVar("C", bound=Component)


@dataclass(frozen=True)
class Family(Generic[C]):
    """The registry of one component's kinds. An `extensible` family also takes `file.py:Class`."""

    name: str
    base: type[C]
    kinds: Mapping[str, type[C]]
    extensible: bool = False
    of_function: type[C] | None = None
    """Where a plain function may be given: the class that wraps it, as its attribute `function`."""

    def build(self, given: Any, folder: Path = Path()) -> C:
        """The component for `{kind: …, parameter: …}` or a bare kind. `folder` holds own files."""
        if isinstance(given, self.base):
            return given
        if isinstance(given, str) or callable(given):
            given = {"kind": given}
        if not isinstance(given, Mapping):
            example = next(iter(self.kinds))
            raise SettingsError([("", f"should be a {self.name}, such as {{kind: {example}}}")])
        kind, declared = self.resolve(given.get("kind"), folder)
        return declared.parse({**given, "kind": kind}, folder)

    def build_field(self, given: Any, info: ValidationInfo) -> C:
        """`build`, in the validator of a parameter. Its faults join those of the others."""
        try:
            return self.build(given, info.context or Path())
        except SettingsError as error:
            raise ValueError(str(error)) from error

    def resolve(self, kind: Any, folder: Path) -> tuple[str, type[C]]:
        """The kind in its own spelling, and its class."""
        if self.of_function and callable(kind) and not inspect.isclass(kind):
            return getattr(kind, "__name__", type(kind).__name__), self._class_for(kind)
        if inspect.isclass(kind):
            raise SettingsError([("", f"is the class {kind.__name__}: call it, to make one")])
        if callable(kind):
            own = f", or a subclass of dstorm.{self.base.__name__}" if self.extensible else ""
            raise SettingsError([("", f"cannot be a function: give a {self.name}'s kind{own}")])
        if not isinstance(kind, str):
            raise SettingsError([("kind", f"is required; {suggest('', self.kinds)}")])
        if self.extensible and ":" in kind:
            try:
                found = plugins.load(kind, folder)
                if self.of_function and callable(found) and not inspect.isclass(found):
                    return kind, self._class_for(found)
                return kind, plugins.checked_class(found, kind, self.base)
            except DstormError as error:
                raise SettingsError([("kind", str(error))]) from None
        for name, declared in self.kinds.items():
            if _spelling(name) == _spelling(kind):
                return name, declared
        raise SettingsError(
            [("kind", f"unknown {self.name} '{kind}'; {suggest(kind, self.kinds)}")]
        )

    def _class_for(self, function: Callable[..., Any]) -> type[C]:
        """A subclass of `of_function` that calls this function."""
        assert self.of_function
        # Its module is the function's, so that editing that file reruns what uses it.
        body = {
            "function": staticmethod(function),
            "__module__": getattr(function, "__module__", ""),
        }
        return type(self.of_function.__name__, (self.of_function,), body)


OneOrMany = BeforeValidator(lambda one: [one] if isinstance(one, str | int | float) else one)
"""Annotates a list so that `a` may be written for `[a]`."""
