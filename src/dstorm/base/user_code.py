"""Naming a slip in a user's class, wherever dstorm calls one of its methods.

A family's base class lists the methods that dstorm calls, with `guarded`. In a user's subclass, an
exception or a wrong result of one of them then becomes a DstormError. Built-in kinds pay nothing.
"""

import inspect
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from dstorm.base.deferred import Tensor, torch
from dstorm.base.errors import DstormError
from dstorm.base.plugins import explained

C = TypeVar("C", bound=type)
Check = Callable[..., str | None]
"""Given a result and the call's arguments: what it should have been, or None if it is right."""


def is_users(declared: type) -> bool:
    """Whether a class is the user's. One that wraps a function counts as that function."""
    return str(declared.__module__).partition(".")[0] not in ("dstorm", "torch")


def guarded(family: str, **checks: Check | None) -> Callable[[C], C]:
    """Decorate a family's base class. `checks` has each method that dstorm calls, by name."""

    def guard_methods(subclass: Any) -> None:
        if is_users(subclass):
            for name, check in checks.items():
                if hasattr(subclass, name) and name not in subclass.model_fields:
                    setattr(subclass, name, _Guard(family, subclass, name, check))

    def decorate(base: Any) -> Any:
        base.__pydantic_init_subclass__ = classmethod(lambda cls, **_: guard_methods(cls))
        return base

    return decorate


class _Guard:
    """Stands for one method of a user's class. To the user's own code, it is just that method."""

    def __init__(self, family: str, owner: type, name: str, check: Check | None) -> None:
        self.family = family
        self.owner = owner
        self.name = name
        self.check = check
        self.defined = vars(owner).get(name)
        """None if the class inherits the method."""

    def __get__(self, part: Any, declared: type) -> Any:
        if self.defined is None:
            method = getattr(super(self.owner, declared if part is None else part), self.name)
        elif hasattr(self.defined, "__get__"):
            method = self.defined.__get__(part, declared)
        else:
            method = self.defined
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if part is None or caller == __name__ or not caller.startswith("dstorm."):
            return method
        return partial(self._call, part, method)

    def _call(self, part: Any, method: Callable[..., Any], *arguments: Any, **keys: Any) -> Any:
        try:
            result = method(*arguments, **keys)
            if inspect.isgenerator(result):  # whose code has yet to run
                result = list(result)
        except DstormError:
            raise
        except Exception as error:
            cause = explained(error)
            where = "" if ".py, line " in cause else place(part, self.name)
            raise DstormError(f"{self._title(part)} fails: {cause}{where}") from error
        if self.check and (wanted := self.check(result, *arguments, **keys)):
            raise DstormError(
                f"{self._title(part)} must give {wanted}, not {_described(result)}"
                f"{place(part, self.name)}"
            )
        return result

    def _title(self, part: Any) -> str:
        if _wrapped_function(part):
            name = getattr(part, "name", None) or part.kind.rpartition(":")[2]
            return f"the {self.family} {name}"
        return f"the {self.family} {type(part).__name__}.{self.name}"


def unguarded(member: Any) -> Any:
    """An entry of a class's `__dict__` as the user defined it; None if it is only inherited."""
    return member.defined if isinstance(member, _Guard) else member


def _wrapped_function(part: Any) -> Any:
    """The user's plain function, if `Family` made the part's class for one."""
    declared = type(part)
    is_made = declared.__name__ == declared.__mro__[1].__name__
    return getattr(declared, "function", None) if is_made else None


def place(part: Any, method: str) -> str:
    """Where the user defines a method, as " (file.py, line 3)"; empty if that is unknown."""
    function = inspect.unwrap(_wrapped_function(part) or getattr(type(part), method))
    function = getattr(function, "forward", function)  # a loss may be a module
    code = getattr(function, "__code__", None)
    if code is None or str(function.__module__).startswith("dstorm."):
        return ""
    return f" ({Path(code.co_filename).name}, line {code.co_firstlineno})"


def _described(result: Any) -> str:
    if isinstance(result, dict):
        entries = (f"{key!r}: {_described(value)}" for key, value in result.items())
        return f"{{{', '.join(entries)}}}"
    if torch.is_tensor(result):
        layout = "" if result.layout == torch.strided else "sparse "
        return f"a {layout}{_form(result)}"
    is_short = result is None or isinstance(result, int | float | str)
    return f"{result!r:.40}" if is_short else f"a {type(result).__name__}"


def _form(tensor: Tensor) -> str:
    return f"{str(tensor.dtype).removeprefix('torch.')} tensor of shape {list(tensor.shape)}"


def is_dense(result: Any, shape: tuple[int, ...]) -> bool:
    """Whether it is an ordinary tensor of real numbers, of this shape."""
    if not torch.is_tensor(result) or result.layout != torch.strided:
        return False
    return result.shape == shape and result.dtype != torch.bool and not result.is_complex()


def same_shape(result: Any, given: Tensor, *_: Any, **__: Any) -> str | None:
    """The check for a tensor of the first argument's shape, which dstorm converts as it needs."""
    return None if is_dense(result, given.shape) else f"a dense tensor of shape {list(given.shape)}"


def same_form(result: Any, given: Tensor, *_: Any, **__: Any) -> str | None:
    """The check for a tensor of the first argument's shape and type. Half precision may widen."""
    if is_dense(result, given.shape):
        has_widened = given.itemsize < 4 and result.dtype == torch.float32
        if result.dtype == given.dtype or has_widened:
            return None
    return f"a {_form(given)}"


def as_number(result: Any) -> float | None:
    """The result as a float, if it is one number in any form."""
    try:
        return float(result.detach() if torch.is_tensor(result) else result)
    except (TypeError, ValueError, RuntimeError):
        return None


def one_number(result: Any, *_: Any) -> str | None:
    """The check for one number."""
    return "one number" if as_number(result) is None else None
