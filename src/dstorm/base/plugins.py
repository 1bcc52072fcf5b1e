"""Code from the user's own file (`my_method.py:MyMethod`) or package (`lab.methods:Mine`)."""

import importlib.util
import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from dstorm.base.errors import DstormError, suggest
from dstorm.base.files import digest, file_digest

T = TypeVar("T")


def load(kind: str, folder: Path) -> Any:
    """The class or function that `kind` names. A file is looked up in `folder`."""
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
    if (found := getattr(module, name, None)) is None:
        known = [key for key, value in vars(module).items() if callable(value)]
        raise DstormError(f"{source} has no class or function '{name}'; {suggest(name, known)}")
    return found


def checked_class(found: Any, kind: str, base: type[T]) -> type[T]:
    source, _, name = kind.strip().rpartition(":")
    if not (inspect.isclass(found) and issubclass(found, base)):
        raise DstormError(f"{name} in {source} must be a subclass of dstorm.{base.__name__}")
    if missing := sorted(getattr(found, "__abstractmethods__", ())):
        raise DstormError(f"{name} in {source} must define {' and '.join(missing)}")
    return found


@contextmanager
def blamed(what: str) -> Iterator[None]:
    """The user's code may raise anything. Say whose fault it is, and on which of its lines."""
    try:
        yield
    except DstormError:
        raise
    except Exception as error:
        raise DstormError(f"{what}: {explained(error)}") from error


def explained(error: Exception) -> str:
    library = ("site-packages", "dist-packages", str(Path(__file__).parents[1]), "<")
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not any(part in frame.filename for part in library)]
    own = [frame for frame in own if Path(frame.filename).name != "contextlib.py"]
    where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {str(error).strip():.300}{where}"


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


def code_digests(declared: Any) -> list[str]:
    """Digests of the files outside dstorm that define a function, or a class and its bases."""
    libraries = ("dstorm", "torch", "pydantic", "abc", "builtins", "typing")
    names = [cls.__module__ for cls in getattr(declared, "__mro__", [declared])]
    own = [sys.modules.get(name) for name in names if name.partition(".")[0] not in libraries]
    files = {Path(file) for module in own if (file := getattr(module, "__file__", None))}
    return sorted(file_digest(file) for file in files if file.is_file())
