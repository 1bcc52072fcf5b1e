"""Importing the user's code as it is on the disk now, even if it was imported before.

Python keeps a module by its name alone. So it would miss an edit, and would take one folder's
`helpers.py` for another's.
"""

import importlib.util
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from dstorm.base.io.files import digest, file_digest
from dstorm.base.own_imports import import_graph, is_users_module, reached_from

_STARTED = time.time()
_versions: dict[Path, dict[Path, str]] = {}
"""For each of the user's files, its digest and those of all that it imports, when it was loaded."""


def import_file(path: Path) -> ModuleType:
    """Import a file, which may import its neighbours."""
    name = f"own_{digest([str(path.resolve()), file_digest(path)])}"
    path = path.resolve()
    # Appended, so that its neighbours shadow no library.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    with _up_to_date(path) as files, _neighbours_first(path.parent, files - {path}):
        if name not in sys.modules:
            module = sys.modules[name] = ModuleType(name)
            module.__file__ = str(path)
            try:
                exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
    return sys.modules[name]


def import_module(name: str) -> ModuleType:
    """Import a module from Python's path."""
    spec = _spec_of(name)
    if not (spec and spec.has_location and is_users_module(name, spec.origin)):
        return importlib.import_module(name)
    with _up_to_date(Path(str(spec.origin)).resolve()):
        return importlib.import_module(name)


@contextmanager
def _up_to_date(file: Path) -> Iterator[set[Path]]:
    """Forget the outdated modules among `file` and those that it imports, and give their files."""
    known = _versions.get(file, {})
    is_still_loaded = all(_versions[path][path] == known[path] for path in known)
    if known and is_still_loaded and _is_current(known):
        yield set(known)
        return
    graph = import_graph({file})
    _forget_outdated(graph)
    importlib.invalidate_caches()
    before = sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # cached bytecode misses an edit within a second
    try:
        yield set(graph)
    finally:
        sys.dont_write_bytecode = before
    graph = import_graph({file})  # again, since only now is it known where each module lies
    digests = {path: file_digest(path) for path in graph}
    for path in graph:
        _versions[path] = {used: digests[used] for used in reached_from(path, graph)}


def _is_current(version: dict[Path, str]) -> bool:
    return all(path.is_file() and file_digest(path) == known for path, known in version.items())


def _forget_outdated(graph: dict[Path, set[Path]]) -> None:
    """Forget each module that was edited since its import, or that imports one which was."""
    files = {}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and is_users_module(name, file) and Path(file).resolve() in graph:
            files[name] = Path(file).resolve()
    edited = {file for file in files.values() if _was_edited(file)}
    for name, file in files.items():
        if edited & reached_from(file, graph):
            _forget(name.partition(".")[0])
    for file in edited:
        with suppress(OSError):
            _bytecode(file).unlink()


def _was_edited(file: Path) -> bool:
    if file in _versions:
        return not _is_current(_versions[file])
    # The user has imported it, so only dates can tell.
    imported_at = _bytecode(file).stat().st_mtime if _bytecode(file).exists() else _STARTED
    return file.stat().st_mtime > imported_at


def _bytecode(file: Path) -> Path:
    return Path(importlib.util.cache_from_source(str(file)))


def _forget(package: str) -> None:
    """A package goes as a whole, since it holds its modules as attributes."""
    for name in list(sys.modules):
        if name.partition(".")[0] == package and name != "__main__":
            del sys.modules[name]


class _Finder(dict[str, ModuleSpec]):
    """An entry of `sys.meta_path` that knows where some top-level modules lie."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return self.get(name)


@contextmanager
def _neighbours_first(folder: Path, files: set[Path]) -> Iterator[None]:
    """Prefer those `files` that lie in `folder` to the user's other modules of the same names."""
    inside = [file.relative_to(folder) for file in files if file.is_relative_to(folder)]
    finder = _Finder()
    for name in {file.parts[0].removesuffix(".py") for file in inside}:
        beside = PathFinder.find_spec(name, [str(folder)])
        usual = _location(_spec_of(name))
        is_other = usual and usual != _location(beside)
        if beside and is_other and is_users_module(name, str(usual)):
            if beside.submodule_search_locations:  # else Python would add the other folder's
                beside.submodule_search_locations = [str(folder / name)]
            finder[name] = beside
            _forget(name)
    sys.meta_path.insert(0, finder)
    try:
        yield
        for name in finder:  # for the sake of imports inside functions, which come later
            with suppress(Exception):  # that import will meet the same error
                importlib.import_module(name)
    finally:
        sys.meta_path.remove(finder)


def _spec_of(name: str) -> ModuleSpec | None:
    """What `import name` would give now."""
    with suppress(ImportError, ValueError):
        return importlib.util.find_spec(name)
    return None


def _location(spec: ModuleSpec | None) -> Path | None:
    """A package's first folder, or a module's file."""
    if spec and spec.submodule_search_locations:
        return Path(next(iter(spec.submodule_search_locations))).resolve()
    return Path(str(spec.origin)).resolve() if spec and spec.has_location else None
