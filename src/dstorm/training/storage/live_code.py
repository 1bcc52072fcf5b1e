"""A digest of the user's code as it is in memory, which no file need show.

A notebook's cell has no file, and a module's file may have been edited since its import.
"""

import dis
import functools
import importlib.util
import inspect
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dstorm.base.io.files import digest
from dstorm.base.own_imports import is_users_module
from dstorm.base.settings import Settings
from dstorm.base.user_code import unguarded
from dstorm.training.agreement import describe

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.number, torch.dtype)


def live_digest(part: Any, with_values: bool) -> str | None:
    """Of the user's classes and functions that `part` runs; None if there are none.

    `with_values` adds the numbers, texts and arrays that this code reads from outside itself.
    """
    reader = _Reader(with_values)
    texts = list(reader.texts(part))
    return digest(texts) if reader.found_code else None


def _is_users(module: str | None) -> bool:
    return is_users_module(module or "", getattr(sys.modules.get(module or ""), "__file__", None))


class _Reader:
    """Turns objects into texts that are the same in every process with this version of Python."""

    def __init__(self, with_values: bool) -> None:
        self.with_values = with_values
        self.found_code = False
        self._seen: dict[int, Any] = {}  # holding an object keeps its id from being used again

    def texts(self, value: Any) -> Iterator[str]:
        if isinstance(value, _PLAIN):
            if self.with_values:
                yield repr(value)
        elif isinstance(value, tuple | list):
            for item in value:
                yield from self.texts(item)
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            yield from self._of_object(value)

    def _of_object(self, value: Any) -> Iterator[str]:
        if isinstance(value, Tensor | np.ndarray):
            is_dense = getattr(value, "layout", torch.strided) == torch.strided
            if self.with_values and is_dense:
                yield from describe({"": value}, nn.Module()).values()
        elif inspect.isfunction(value) and _is_users(value.__globals__.get("__name__")):
            self.found_code = True
            yield from _instructions(value.__code__)
            yield from self.texts([value.__defaults__, value.__kwdefaults__, *_read_by(value)])
        elif inspect.isclass(value):
            for base in value.__mro__:
                if _is_users(base.__module__):
                    yield from self.texts(_members(base))
        else:
            yield from self.texts(_held_by(value))


def _instructions(code: CodeType) -> Iterator[str]:
    """What a function does, without its file, its line numbers or its comments."""
    for block in _blocks(code):
        yield block.co_code.hex()
        yield from block.co_names
        for constant in block.co_consts:
            if isinstance(constant, frozenset):  # its order differs from process to process
                yield from sorted(map(repr, constant))
            elif not isinstance(constant, CodeType):
                yield repr(constant)


def _blocks(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _blocks(constant)


def _read_by(function: FunctionType) -> Iterator[Any]:
    """What a function reads from outside itself. What it assigns to is a counter, and left out."""
    steps = [step for block in _blocks(function.__code__) for step in dis.get_instructions(block)]
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    loaded = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    outside = {name: function.__globals__.get(name) for name in loaded}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is not bound yet
            if not isinstance(cell.cell_contents, list):  # a captured list is mostly a log
                outside[name] = cell.cell_contents
    names = [name for block in _blocks(function.__code__) for name in block.co_names]
    for name in [step.argval for step in steps if step.opname == "IMPORT_NAME"]:
        outside[f"import {name}"] = _users_module(name)
    for name, value in outside.items():
        if isinstance(value, ModuleType):
            if _is_users(value.__name__):
                yield [vars(value).get(attribute) for attribute in names]
        elif name not in assigned:
            yield value


def _users_module(name: str) -> ModuleType | None:
    """A module that a function imports, whether or not it has been called yet."""
    with suppress(Exception):  # the function will meet the same error
        package = importlib.util.find_spec(name.partition(".")[0])
        if package and is_users_module(name, package.origin if package.has_location else None):
            return importlib.import_module(name)
    return None


def _members(declared: type) -> list[Any]:
    """A class's own methods and constants with their names, and its parameters' defaults."""
    members = {}
    for name, member in vars(declared).items():
        member = unguarded(member)
        is_plumbing = name.startswith(("__", "model_")) and not inspect.isfunction(member)
        if member is not None and not is_plumbing:
            members[name] = member
    if issubclass(declared, Settings):
        fields: dict[str, Any] = declared.model_fields | declared.__private_attributes__
        own = inspect.get_annotations(declared).keys() & fields.keys()
        members |= {name: fields[name].default for name in own}
    return sorted(members.items())


def _held_by(value: Any) -> list[Any]:
    """What an object holds that may be the user's code, or a setting of it."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod) or inspect.ismethod(value):
        return [value.__func__]
    attributes = getattr(value, "__dict__", {})
    if "__wrapped__" in attributes:  # by a library's decorator
        return [attributes["__wrapped__"]]
    if isinstance(value, nn.Module):
        return [type(value), *filter(callable, attributes.values()), *value.children()]
    if isinstance(value, Settings):  # its parameters are compared apart from this
        return [type(value)]
    if isinstance(value, SimpleNamespace | Namespace) or _is_users(type(value).__module__):
        return [type(value), attributes]
    return []
