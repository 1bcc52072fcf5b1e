"""The user's own Python files behind a class or function: where it lies, and what that imports."""

import ast
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

_LIBRARIES = ("dstorm", "torch", "pydantic", "abc", "builtins", "typing")


def defining_files(declared: Any) -> set[Path]:
    """The files outside dstorm that define a function, or a class and its bases."""
    names = [cls.__module__ for cls in getattr(declared, "__mro__", [declared])]
    own = [sys.modules.get(name) for name in names if name.partition(".")[0] not in _LIBRARIES]
    files = {Path(file) for module in own if (file := getattr(module, "__file__", None))}
    return {file for file in files if file.is_file()}


def imported_files(declared: Any) -> set[Path]:
    """What those import, however indirectly or late, leaving out installed libraries."""
    defining = {file.resolve() for file in defining_files(declared)}
    found, waiting = set(defining), [file for file in defining if not _installed(file)]
    roots = [file.parent for file in waiting]
    while waiting:
        new = {one.resolve() for one in _imports_of(waiting.pop(), roots)} - found
        found |= new
        waiting += new
    return found - defining


def _imports_of(file: Path, roots: list[Path]) -> Iterator[Path]:
    nodes: list[ast.AST] = []
    with suppress(OSError, SyntaxError, ValueError):  # importing it will say what is wrong
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    for node in nodes:
        if isinstance(node, ast.Import):
            names, level = [alias.name for alias in node.names], 0
        elif isinstance(node, ast.ImportFrom):
            names, level = [f"{node.module or ''}.{alias.name}" for alias in node.names], node.level
        else:
            continue
        for parts in (name.strip(".").split(".") for name in names):
            folders = file.parents[level - 1 : level] if level else _roots_of(parts[0], roots)
            for end in range(1, len(parts) + 1):
                for path in (folder.joinpath(*parts[:end]) for folder in folders):
                    yield from filter(Path.is_file, (path.with_suffix(".py"), path / "__init__.py"))


def _roots_of(package: str, roots: list[Path]) -> list[Path]:
    """Beside the plug-in, and wherever else outside the libraries that package was found."""
    if package in _LIBRARIES:
        return []
    file = getattr(sys.modules.get(package), "__file__", None)
    if file and _installed(Path(file)):
        return []
    return [*roots, *([Path(file).parents[Path(file).stem == "__init__"]] if file else [])]


def _installed(file: Path) -> bool:
    standard = Path(ast.__file__).parent
    return file.is_relative_to(standard) or bool({"site-packages", "dist-packages"} & {*file.parts})
