"""Loading a user's code (`my_method.py:MyMethod` or `lab.methods:Mine`), and naming its errors."""

import inspect
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from dstorm.base.errors import DstormError, suggest
from dstorm.base.io.files import file_digest
from dstorm.base.io.reloading import import_file, import_module
from dstorm.base.own_imports import defining_files

T = TypeVar("T")


def load(kind: str, folder: Path) -> Any:
    """The class or function that `kind` names. A file is looked up in `folder`."""
    source, _, name = kind.strip().rpartition(":")
    try:
        is_file = source.endswith(".py")
        module = import_file(folder / source) if is_file else import_module(source)
    except DstormError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename).name == Path(source).name]
        where = f"{source}, line {lines[-1]}" if lines else source
        raise DstormError(f"cannot import {where}: {type(error).__name__}: {error}") from error
    found = getattr(module, name, None)
    if found is None:
        known = [key for key, value in vars(module).items() if callable(value)]
        raise DstormError(f"{source} has no class or function '{name}'; {suggest(name, known)}")
    return found


def checked_class(found: Any, kind: str, base: type[T]) -> type[T]:
    """What was `found` for `kind`, if it is a subclass of `base` with no abstract method left."""
    source, _, name = kind.strip().rpartition(":")
    if not (inspect.isclass(found) and issubclass(found, base)):
        raise DstormError(f"{name} in {source} must be a subclass of dstorm.{base.__name__}")
    if missing := sorted(getattr(found, "__abstractmethods__", ())):
        raise DstormError(f"{name} in {source} must define {' and '.join(missing)}")
    return found


@contextmanager
def blamed(what: str) -> Iterator[None]:
    """Turn any error in the user's code into a DstormError that begins with `what`."""
    try:
        yield
    except DstormError:
        raise
    except Exception as error:
        raise DstormError(f"{what}: {explained(error)}") from error


def explained(error: Exception) -> str:
    """An error's type and message, and the last line of the user's code that it passed through."""
    library = ("site-packages", "dist-packages", str(Path(__file__).parents[1]), "<")
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not any(part in frame.filename for part in library)]
    own = [frame for frame in own if Path(frame.filename).name != "contextlib.py"]
    where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {str(error).strip():.300}{where}"


def code_digests(declared: Any) -> list[str]:
    """Digests of the files outside dstorm that define a function, or a class and its bases."""
    return sorted(map(file_digest, defining_files(declared)))
