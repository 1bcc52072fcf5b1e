"""Finding the user's Python files behind a class or function, so that an edit reruns its runs."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_LIBRARIES = ("dstorm", "torch", "pydantic", "abc", "builtins", "typing")


def defining_files(declared: Any) -> set[Path]:
    """The files outside dstorm that define a function, or a class and its bases."""
    files = set()
    for definition in getattr(declared, "__mro__", [declared]):
        module = definition.__module__
        file = getattr(sys.modules.get(module), "__file__", None)
        if file and module.partition(".")[0] not in _LIBRARIES and Path(file).is_file():
            files.add(Path(file))
    return files


def imported_files(declared: Any) -> set[Path]:
    """The user's files that the defining files import, also indirectly or inside a function."""
    defining = {file.resolve() for file in defining_files(declared)}
    return import_graph(defining).keys() - defining


def import_graph(files: set[Path]) -> dict[Path, set[Path]]:
    """For these files and all the user's files that they lead to, those that each one imports."""
    graph: dict[Path, set[Path]] = {file: set() for file in files}
    waiting = [file for file in files if not is_installed(file)]
    roots = [file.parent for file in waiting]
    while waiting:
        file = waiting.pop()
        graph[file] = {imported.resolve() for imported in _imports_of(file, roots)}
        for new in graph[file] - graph.keys():
            graph[new] = set()
            waiting.append(new)
    return graph


def reached_from(file: Path, graph: dict[Path, set[Path]]) -> set[Path]:
    """A file, and all that it imports directly or indirectly."""
    found = {file}
    waiting = [file]
    while waiting:
        new = graph[waiting.pop()] - found
        found |= new
        waiting += new
    return found


def _imports_of(file: Path, roots: list[Path]) -> Iterator[Path]:
    """The files that one file's import statements may load. `roots` are folders to look in."""
    for name, level in _imported_names(file):
        parts = name.strip(".").split(".")
        folders = file.parents[level - 1 : level] if level else _roots_of(parts[0], roots)
        # Importing a.b.c also runs a and a.b.
        for end in range(1, len(parts) + 1):
            for folder in folders:
                path = folder.joinpath(*parts[:end])
                yield from filter(Path.is_file, (path.with_suffix(".py"), path / "__init__.py"))


def _imported_names(file: Path) -> Iterator[tuple[str, int]]:
    """Each dotted name that a file imports, with the number of dots before it."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):  # importing it will say what is wrong
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, 0) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((f"{node.module or ''}.{alias.name}", node.level) for alias in node.names)


def _roots_of(package: str, roots: list[Path]) -> list[Path]:
    """The folders that may hold a top-level package of the user's. A library has none."""
    if package in _LIBRARIES:
        return []
    file = getattr(sys.modules.get(package), "__file__", None)
    if not file:
        return roots
    path = Path(file)
    if is_installed(path):
        return []
    if any(_holds(root, package) for root in roots):  # the one that is loaded may be a namesake
        return roots
    return [*roots, path.parents[1] if path.stem == "__init__" else path.parent]


def _holds(folder: Path, package: str) -> bool:
    """Whether a folder, which is not itself a package, has this top-level module or package."""
    has_it = (folder / f"{package}.py").is_file() or (folder / package / "__init__.py").is_file()
    return has_it and not (folder / "__init__.py").is_file()


def is_users_module(name: str, file: str | None) -> bool:
    """Whether a module is no library's. A notebook's has no file."""
    package = name.partition(".")[0]
    if package in _LIBRARIES:
        return False
    return not is_installed(Path(file)) if file else package not in sys.stdlib_module_names


def is_installed(file: Path) -> bool:
    """Whether a file belongs to the standard library or to an installed package."""
    standard = Path(ast.__file__).parent
    return file.is_relative_to(standard) or bool({"site-packages", "dist-packages"} & {*file.parts})
