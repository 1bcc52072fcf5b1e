"""Classes from the user's own file (`my_method.py:MyMethod`) or package (`lab.methods:Mine`)."""

import importlib.util
import inspect
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from dstorm.base.errors import DstormError, suggest
from dstorm.base.files import digest, file_digest

T = TypeVar("T")


def load_class(kind: str, folder: Path, base: type[T]) -> type[T]:
    """The class that `kind` names. A file is looked up in `folder`."""
    source, _, name = kind.strip().rpartition(":")
    try:
        is_file = source.endswith(".py")
        module = _import_file(folder / source) if is_file else importlib.import_module(source)
    except DstormError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename).name == Path(source).name]
        where = f"{source}, line {lines[-1]}" if lines else source
        raise DstormError(f"cannot import {where}: {type(error).__name__}: {error}") from error
    found = getattr(module, name, None)
    if found is None:
        classes = [key for key, value in vars(module).items() if inspect.isclass(value)]
        raise DstormError(f"{source} has no class '{name}'; {suggest(name, classes)}")
    if not (inspect.isclass(found) and issubclass(found, base)):
        raise DstormError(f"{name} in {source} must be a subclass of dstorm.{base.__name__}")
    if missing := sorted(getattr(found, "__abstractmethods__", ())):
        raise DstormError(f"{name} in {source} must define {' and '.join(missing)}")
    return found


def _import_file(path: Path) -> ModuleType:
    name = f"own_{digest([str(path.resolve()), file_digest(path)])}"
    if name not in sys.modules:
        module = ModuleType(name)
        module.__file__ = str(path.resolve())
        # Appended, so that the file can import its neighbours but they shadow no library.
        sys.path.append(str(path.resolve().parent))
        sys.modules[name] = module
        try:
            # Compiled afresh: cached bytecode misses an edit made within the same second.
            exec(compile(path.read_bytes(), module.__file__, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def code_digests(declared: type) -> list[str]:
    """Digests of the files outside dstorm that define a class and its bases."""
    libraries = ("dstorm", "torch", "pydantic", "abc", "builtins", "typing")
    names = [cls.__module__ for cls in declared.__mro__]
    own = [sys.modules.get(name) for name in names if name.partition(".")[0] not in libraries]
    files = {Path(file) for module in own if (file := getattr(module, "__file__", None))}
    return sorted(file_digest(file) for file in files if file.is_file())
